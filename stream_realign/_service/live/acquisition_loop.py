"""The thread of the samples: from the inlets through the engine's intake."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from stream_realign._acquisition.markers import matcher
from stream_realign._adapters.files.checkpoints import save_snapshot
from stream_realign._adapters.files.session_log import Entry
from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError
from stream_realign._adapters.lsl.library import lsl
from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Submit
from stream_realign._base.state import State, from_array
from stream_realign._core.analyses import without_estimates
from stream_realign._core.pipeline import Pipeline
from stream_realign._errors import UserError
from stream_realign._latency.kept import EpochStore
from stream_realign._service.health import Drift, Pace
from stream_realign._service.live.connector import Connector
from stream_realign._service.live.marker_streams import MarkerStreams
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.trial_worker import TrialWorker, responses_of
from stream_realign.config import Config
from stream_realign.messages import Message, Onset

_POLL = 0.02
_GIVE_UP = 5.0  # seconds after which a window that is overdue is not waited for
# A sped-up replay is waited for only while this much is in memory: bytes of samples, and epochs.
_MOST_HELD, _MOST_QUEUED = 1e9, 20_000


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
        self.engine: Pipeline | None = None
        self.signal = Connector(config.signal, self._prepare)
        self.signal.rate = from_array(saved[0]["about"])["fit"]["rate"] if saved else 0.0
        self.markers = MarkerStreams(config) if config.markers.channel is None else None
        self.frozen = False
        self.drift = Drift()
        self.durations: deque[float] = deque(maxlen=1000)  # of the latest chunks
        self.notes: list[str] = []
        self._config, self._publish, self._worker, self._submit = config, publish, worker, submit
        self._recorder, self._saved, self._trials = recorder, saved, trials
        self._prior = saved[0] if saved else None  # also for a signal that comes back changed
        self._epochs = recorder.epochs if recorder else EpochStore()
        self._now = lsl().local_clock
        self._prepared: tuple[Any, Pipeline] | None = None  # the connector's layout and engine
        self._reading: Inlet | None = None
        self._pace = Pace(1.0, 0.0, False)
        self._held: deque[tuple[Array, Array]] = deque()  # chunks pulled while waiting for learning
        self._held_bytes = 0
        self._journalled = trials

    def connect(self) -> None:
        """Begin to open the streams that fit."""
        self.signal.discovery.watch = self.markers.update if self.markers else None
        self.signal.start()

    def step(self) -> None:
        """Wait briefly for samples, and deal with them and any markers."""
        inlet = self.signal.inlet
        if inlet is not self._reading and not self._held:
            self._switch(inlet)
        if self._pace.sped_up and self.markers and self.markers.holding:
            self._hold()  # or the samples would pass their markers by
            return
        if self._held:
            self._held_bytes -= self._held[0][0].nbytes
        chunk = self._held.popleft() if self._held else self._pull(_POLL)
        started = time.perf_counter()
        self._take_markers()
        if self.engine and chunk:
            intake, stamps = self.engine.intake, chunk[1]
            if self._recorder and not intake.samples_seen:
                self._recorder.begin(float(stamps[0]))
            self._route(intake.push_samples(*chunk))
            self.durations.append(time.perf_counter() - started)
            self.drift.see(self._now(), float(stamps[-1]))
        elif self.engine and (self.signal.silent or not inlet):
            self._route(
                self.engine.intake.give_up(self._now() - _GIVE_UP, "the signal had stopped")
            )

    def finish(self) -> None:
        """Take what has already arrived, and settle every marker."""
        if self.markers:
            self.markers.close()
        deadline, inlet = time.monotonic() + _GIVE_UP, self._reading
        while self._held or (inlet and inlet.waiting() and time.monotonic() < deadline):
            self.step()
        self._take_markers()
        if engine := self.engine:
            self._route(engine.intake.end("the service stopped during the window"))
            self._worker.conclude(engine)
            self._worker.call(lambda: None).result()  # wait for the last verdicts
        match, number = matcher(self._config), self._trials
        for when, label, _ in self.markers.arrived if self.markers else ():
            if (condition := match(label)) is not None:
                number += bool(condition)
                raw = RawEpoch(number if condition else 0, condition, label, when)
                for message in without_estimates(self._config, raw, "no signal had arrived"):
                    self._publish(message)

    def _prepare(self, inlet: Inlet) -> None:
        """Build an engine for a new layout. This runs on the connector's thread."""
        layout = inlet.channels, inlet.stream.rate, inlet.unit
        if self._prepared is None or self._prepared[0] != layout:
            engine = Pipeline(
                self._config, inlet.described, *layout[1:], self._submit, self._epochs
            )
            if old := self.engine:  # its model goes on if only channels that it left out differ
                model = self._worker.call(old.state).result()
                if not engine.misfit(model):
                    engine.restore(model, same_session=True)
                elif self._prior:
                    with suppress(UserError):  # `_retire` says that calibration starts again
                        engine.start_from(self._prior)
            elif self._saved:
                engine.restore(*self._saved)
            self._prepared = layout, engine

    def _switch(self, inlet: Inlet | None) -> None:
        self._take_markers()
        # A new connection to the same outlet goes on where the old one stopped, after a gap.
        if self.engine and self._reading and not (inlet and inlet.uid == self._reading.uid):
            self._route(self.engine.intake.end("the signal was lost during the window"))
            self._worker.conclude(self.engine)
        self._reading, self.drift = inlet, Drift()
        if inlet is None or self._prepared is None:
            return
        self._pace = Pace(inlet.stream.rate, inlet.opened, inlet.sped_up)
        old, new = self.engine, self._prepared[1]
        if new is old:
            return
        if old:
            new.intake.succeed(old.intake)
            self._worker.call(partial(self._retire, old, new))
        else:
            new.intake.trials = self._trials
        self.engine, self._saved = new, None
        self._worker.call(partial(self._introduce, new))

    def _introduce(self, engine: Pipeline) -> None:
        engine.analyses.set_frozen(self.frozen)
        if known := engine.analyses.announce():
            self._worker.emit(engine, known)

    def _retire(self, old: Pipeline, new: Pipeline) -> None:
        """Save a model that does not fit the layout with which its stream has come back."""
        model = old.state()
        new.analyses.counts += old.analyses.counts
        if not (misfit := new.misfit(model)):
            return
        note = f"the signal came back changed, so calibration starts again: {misfit}"
        try:
            path = save_snapshot(self._recorder.path if self._recorder else Path(), model, "old")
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
        if not len(stamps):
            return None
        self._pace.see(time.monotonic(), stamps)
        return samples, stamps

    def _hold(self) -> None:
        """Wait a moment, with the samples in our memory: LSL's buffer overflows silently."""
        if chunk := self._pull(0.001):
            self._held.append(chunk)
            self._held_bytes += chunk[0].nbytes

    def _take_markers(self) -> None:
        while self.engine and self.markers and self.markers.arrived:
            when, label, source = self.markers.arrived.popleft()
            self._route(self.engine.intake.push_marker(label, when, source))

    def _is_live(self) -> bool:
        """Whether an epoch can be late. Nobody waits for a sped-up replay, but memory is finite."""
        full = self._held_bytes > _MOST_HELD or self._worker.backlog > _MOST_QUEUED
        return full or not self._pace.sped_up

    def _route(self, events: Iterable[Onset | RawEpoch]) -> None:
        """Publish onsets, hand trials on, and journal new markers against a crash."""
        assert self.engine
        for event in events:
            if isinstance(event, Onset):
                self._publish(event)
                continue
            if event.trial and event.until is None:
                self._journal([event])
                # Thresholds take effect at a fixed trial. Faster than real time, wait for them.
                while self._config.onsets and self._worker.backlog and not self._is_live():
                    self._hold()
            self._worker.hand(self.engine, event, self._is_live())
        self._journal([])

    def _journal(self, raw: list[RawEpoch]) -> None:
        assert self.engine
        if self._recorder and self.engine.intake.responses:
            self._recorder.note(responses_of(self.engine))
        if self._recorder and self.engine.intake.trials > self._journalled:
            new = [c for c in [*raw, *self.engine.intake.pending()] if c.trial > self._journalled]
            self._recorder.note(
                Entry(trial=c.trial, marker=(c.condition, c.marker, c.time)) for c in new
            )
            self._journalled = self.engine.intake.trials
