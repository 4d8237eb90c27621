"""The thread of the samples: from the inlets through the engine's epocher."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from stream_realign._adapters.files.checkpoints import save_snapshot
from stream_realign._adapters.files.session_log import Entry
from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError
from stream_realign._adapters.lsl.library import lsl
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.markers import Conditions
from stream_realign._engine.acquisition.raw_epoch import RawEpoch, SignalEnd, Work
from stream_realign._engine.engine import Engine
from stream_realign._engine.jobs import Submit
from stream_realign._engine.state import State
from stream_realign._engine.trial_processor import rejection
from stream_realign._service.health import Drift
from stream_realign._service.live.connector import Connector
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.trial_worker import TrialWorker
from stream_realign.config import Config
from stream_realign.messages import Message, Onset

_POLL = 0.02
_STALL = 2.0  # seconds of silence after which the signal counts as stalled
_GIVE_UP = 5.0  # seconds after which a window that is overdue is not waited for
_LIVE_PACE, _LIVE_LEAD = 1.5, 2.0  # a signal that outruns this pace by so many seconds is a replay


class AcquisitionLoop:
    """Call `step` again and again, from one thread. `saved` is a model to start from."""

    def __init__(
        self,
        config: Config,
        publish: Callable[[Message], Any],
        worker: TrialWorker,
        submit: Submit,
        recorder: Recorder | None,
        saved: tuple[State, bool] | None,
        trials: int,
    ) -> None:
        self.engine: Engine | None = None
        self.signal = Connector("signal", config.signal, self._prepare)
        self.markers = (
            Connector("markers", config.markers) if config.markers.channel is None else None
        )
        self.frozen = False
        self.drift = Drift()
        self.durations: deque[float] = deque(maxlen=1000)  # of the latest chunks
        self.notes: list[str] = []
        self.rate = 0.0  # nominal
        self._config, self._publish, self._worker, self._submit = config, publish, worker, submit
        self._recorder, self._saved, self._trials = recorder, saved, trials
        self._match, self._now = Conditions(config.conditions).match, lsl().local_clock
        self._prepared: tuple[Any, Engine] | None = None  # by the connector: the layout, its engine
        self._reading: Inlet | None = None
        self._heard = self._checked = time.monotonic()
        self._early: deque[tuple[float, str]] = deque(maxlen=100_000)  # markers before any signal
        self._held: deque[tuple[Array, Array]] = deque()  # chunks pulled while waiting for learning
        self._journalled, self._lead = trials, 0.0

    def step(self) -> None:
        """Wait briefly for samples, and deal with them and any markers."""
        inlet = self.signal.inlet
        if inlet is not self._reading and not self._held:
            self._switch(inlet)
        chunk = self._held.popleft() if self._held else self._pull(_POLL)
        started = time.perf_counter()
        self._take_markers()
        if self.engine and chunk:
            epocher, stamps = self.engine._epocher, chunk[1]
            if self._recorder and not epocher.samples_seen:
                self._recorder.begin(float(stamps[0]))
            spent = _LIVE_PACE * (time.monotonic() - self._heard)
            self._lead = min(max(self._lead - spent, 0) + len(stamps) / self.rate, 2 * _LIVE_LEAD)
            self._heard = time.monotonic()
            self._route(epocher.push_samples(*chunk))
            self.durations.append(time.perf_counter() - started)
            self.drift.see(self._now(), float(stamps[-1]))
            self.signal.silent = False
        elif self.engine and time.monotonic() - self._heard > _STALL:
            self.signal.silent = True
            self._route(
                self.engine._epocher.give_up(self._now() - _GIVE_UP, "the signal had stopped")
            )

    def finish(self) -> None:
        """Take what has already arrived, and settle every marker."""
        deadline = time.monotonic() + _GIVE_UP
        while self._held or (
            self._reading and self._reading.backlog() and time.monotonic() < deadline
        ):
            self.step()
        self._take_markers()
        if engine := self.engine:
            self._route(engine._epocher.end("the service stopped during the window"))
            self._worker.call(lambda: None).result()  # wait for the last verdicts
        matched = [(c, label, t) for t, label in self._early if (c := self._match(label))]
        for number, marker in enumerate(matched, self._trials + 1):
            self._publish(rejection(RawEpoch(number, *marker), "no signal had arrived"))

    def _prepare(self, inlet: Inlet) -> None:
        """Build an engine for a new layout. This runs on the connector's thread."""
        layout = inlet.channels, inlet.stream.rate, inlet.unit
        if self._prepared is None or self._prepared[0] != layout:
            engine = Engine(self._config, *layout, _submit=self._submit)
            if self._saved and self.engine is None:
                engine._restore(*self._saved)
            self._prepared = layout, engine

    def _switch(self, inlet: Inlet | None) -> None:
        self._take_markers()
        if self.engine and self._reading:
            self._route(self.engine._epocher.end("the signal was lost during the window"))
        self._reading, self._heard, self.drift = inlet, time.monotonic(), Drift()
        if inlet is None or self._prepared is None or self._prepared[1] is self.engine:
            return
        old, new = self.engine, self._prepared[1]
        if old:
            new._epocher.succeed(old._epocher)
            self._worker.call(partial(self._retire, old, new))
        else:
            new._epocher.trials = self._trials
        new._processor.frozen = self.frozen
        self.engine, self.rate, self._saved = new, inlet.stream.rate, None
        self._worker.call(lambda: [self._publish(message) for message in new._processor.announce()])

    def _retire(self, old: Engine, new: Engine) -> None:
        """Save a model whose stream has come back with another layout."""
        misfit = new._misfit(old._state())
        note = f"the signal came back changed, so calibration starts again: {misfit}"
        new._processor.counts += old._processor.counts
        try:
            path = save_snapshot(
                self._recorder.path if self._recorder else Path(), old._state(), "old"
            )
            self.notes.append(f"{note}. The old model is in {path}")
        except OSError as error:
            self.notes.append(f"{note}. The old model could not be saved: {error}")

    def _pull(self, timeout: float) -> tuple[Array, Array] | None:
        if not self._reading or self.signal.inlet is not self._reading:
            time.sleep(timeout)
            return None
        try:
            samples, stamps = self._reading.pull(timeout)
        except StreamLostError:
            self.signal.drop(self._reading)
            return None
        return (samples, stamps) if len(stamps) else None

    def _pull_markers(self) -> None:
        if self.markers and (inlet := self.markers.inlet):
            try:
                if probe := time.monotonic() - self._checked > _POLL * 10:
                    self._checked = time.monotonic()
                self._early += inlet.pull_markers(self._match, probe)
            except StreamLostError:
                self.markers.drop(inlet)

    def _take_markers(self) -> None:
        self._pull_markers()
        while self.engine and self._early:
            when, label = self._early.popleft()
            self._route(self.engine._epocher.push_marker(label, when))

    def _route(self, events: Iterable[Onset | Work]) -> None:
        """Publish onsets, hand trials on, and journal new markers against a crash."""
        assert self.engine
        for event in events:
            if isinstance(event, Onset):
                self._publish(event)
                continue
            if isinstance(event, SignalEnd):
                self._worker.conclude(self.engine)
                continue
            self._journal([event])
            live = self._lead < _LIVE_LEAD
            # Thresholds take effect at a fixed trial. Faster than real time, that is worth a wait.
            while not live and self._config.onsets and self._worker.backlog:
                self._held += filter(None, [self._pull(0.001)])
                self._pull_markers()
                self._heard = time.monotonic()  # our own wait says nothing of the source's pace
            self._worker.hand(self.engine, event, live)
        self._journal([])

    def _journal(self, raw: list[RawEpoch]) -> None:
        assert self.engine
        if self._recorder and self.engine._epocher.trials > self._journalled:
            new = [c for c in [*raw, *self.engine._epocher.pending()] if c.trial > self._journalled]
            self._recorder.note(
                Entry(trial=c.trial, marker=(c.condition, c.marker, c.time)) for c in new
            )
            self._journalled = self.engine._epocher.trials
