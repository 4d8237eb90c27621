"""The thread of the samples: from the inlets into the session and its recording."""

import time
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stream_realign._adapters.arrivals import Arrival, Chunk, SignalChange, UnixClock
from stream_realign._adapters.files.session_log import Entry
from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError
from stream_realign._adapters.lsl.library import lsl, unix_offset
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.state import from_array
from stream_realign._commands import Command, Verb
from stream_realign._core.analyses import without_estimates
from stream_realign._core.intake import Event
from stream_realign._service.health import Drift, Pace
from stream_realign._service.live.connector import Connector
from stream_realign._service.live.marker_streams import MarkerStreams
from stream_realign._service.live.opening import Opening
from stream_realign._service.live.outbox import Outbox
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.session import Session
from stream_realign._service.live.trial_worker import TrialWorker, responses_of
from stream_realign.messages import Detection, Onset

_POLL = 0.02
_GIVE_UP = 5.0  # seconds after which a window that is overdue is not waited for
# A sped-up replay is waited for only while this much is in memory: bytes of samples, and epochs.
_MOST_HELD, _MOST_QUEUED = 1e9, 20_000
_IN_FLIGHT = 0.05  # seconds that a command waits for a marker that was sent just before it
_ANSWER_WITHIN = 2.0  # seconds; a command holds from its time, also if it is carried out later
_OTHER_CLOCK = 5.0  # seconds of lag, beyond which the signal is not stamped as the time passes
_UNIX_EVERY = 5.0  # seconds between readings of the system's clock
_UNIX_STEP = 0.0005  # seconds by which it must have moved against LSL's


@dataclass
class _Request:
    command: Command
    came: float = field(default_factory=time.monotonic)
    reply: Future[dict[str, Any]] = field(default_factory=Future)


class AcquisitionLoop:
    """Call `step` again and again, from one thread."""

    def __init__(
        self,
        session: Session,
        opening: Opening,
        outbox: Outbox,
        worker: TrialWorker,
        recorder: Recorder | None,
    ) -> None:
        self.session = session
        self.signal = Connector(session.config.signal, self._prepare)
        self.signal.earlier = opening.signal
        if saved := opening.beginning.resumed or opening.beginning.prior:
            self.signal.rate = from_array(saved["about"])["fit"]["rate"]
        self.markers = MarkerStreams(session.config)
        self.drift = Drift()
        self.durations: deque[float] = deque(maxlen=1000)  # of the latest chunks
        self.journalled = session.trials
        self._outbox = outbox
        self._worker = worker
        self._recorder = recorder
        self._shift = opening.runs[-1].shift
        self._now = lsl().local_clock
        self._reading: Inlet | None = None
        self._pace = Pace(1.0, 0.0, False)
        self._held: deque[Chunk] = deque()  # pulled while waiting for learning
        self._held_bytes = 0
        self._requests: deque[_Request] = deque()  # not yet in the session
        self._unanswered: deque[_Request] = deque()
        self._unix_due = 0.0

    def connect(self, with_markers: bool) -> None:
        """Begin to open the streams that fit."""
        if with_markers:
            self.signal.discovery.watch = self.markers.update
        self.signal.start()

    def request(self, verb: Verb, condition: str | None = None) -> Future[dict[str, Any]]:
        """Give a command for the markers from now on. Any thread may ask."""
        now = self._now()
        engine = self.session.engine
        if engine and engine.intake.samples_seen:
            latest = engine.intake.front.clock.latest
            on_another_clock = self._pace.sped_up or abs(self.drift.lag or 0.0) > _OTHER_CLOCK
            now = latest if on_another_clock else max(now, latest)
        request = _Request(Command(now, verb, condition))
        self._requests.append(request)
        return request.reply

    def next_chunk(self) -> Chunk | None:
        """Wait briefly for samples."""
        inlet = self.signal.inlet
        if inlet is not self._reading and not self._held:
            self._switch(inlet)
        while self._pace.sped_up and self.markers.holding:
            self._hold()  # or the samples would pass their markers by
        if not self._held:
            return self._pull(_POLL)
        self._held_bytes -= self._held[0].values.nbytes
        return self._held.popleft()

    def step(self, chunk: Chunk | None) -> None:
        """Deal with the `next_chunk`, and with any markers and commands."""
        started = time.perf_counter()
        self._watch_the_unix_clock()
        self._take_markers()
        engine = self.session.engine
        if engine and chunk:
            stamps = self.session.readers.stamps_of(chunk)
            if self._recorder and not engine.intake.samples_seen:
                self._recorder.begin(float(stamps[0]) + self._shift)
            self.take(chunk)
            self.durations.append(time.perf_counter() - started)
            self.drift.see(self._now(), float(stamps[-1]))
        elif engine and (self.signal.silent or not self.signal.inlet):
            self._route(engine.intake.give_up(self._now() - _GIVE_UP, "the signal had stopped"))
        if self._requests or self._unanswered:
            self._see_to_requests()

    def take(self, arrival: Arrival) -> None:
        """Act on an arrival first, so that recording it delays no message."""
        try:
            self._route(self.session.take(arrival))
        finally:
            if self._recorder and self._recorder.recording:
                self._recorder.recording.add(arrival)

    def drain(self) -> None:
        """Stop reading markers, and take what has already arrived."""
        self.markers.close()
        deadline = time.monotonic() + _GIVE_UP
        inlet = self._reading
        while self._held or (inlet and inlet.waiting() and time.monotonic() < deadline):
            self.step(self.next_chunk())
        while self._requests:
            self.step(None)
        self._take_markers()

    def finish(self) -> None:
        """Settle every marker, and make the final analysis."""
        session = self.session
        if engine := session.engine:
            self._route(engine.intake.end("the service stopped during the window"))
            self._see_to_requests()
            self._worker.conclude(engine)
            self._worker.call(lambda: None).result()  # wait for the last verdicts
            return
        for raw in session.open_markers():
            for message in without_estimates(session.config, raw, "no signal had arrived"):
                self._outbox.publish(message)

    def journal(self, cut: Iterable[RawEpoch] = ()) -> None:
        """Note new responses, and new markers against a crash."""
        session = self.session
        if not self._recorder:
            return
        if session.engine and session.engine.intake.markers.responses:
            self._recorder.note(responses_of(session.engine, self._shift))
        if session.trials > self.journalled:
            new = [raw for raw in (*cut, *session.open_markers()) if raw.trial > self.journalled]
            self._recorder.note(map(self._entry, new))
            self.journalled = session.trials

    def _entry(self, raw: RawEpoch) -> Entry:
        marker = raw.condition, raw.marker, raw.time + self._shift
        return Entry(trial=raw.trial, marker=marker, fields=raw.fields or None, source=raw.source)

    def _prepare(self, inlet: Inlet) -> None:
        self.session.prepare(inlet.source)

    def _switch(self, inlet: Inlet | None) -> None:
        self._take_markers()
        self._reading = inlet
        self.drift = Drift()
        if inlet:
            self._pace = Pace(inlet.stream.rate, inlet.opened, inlet.sped_up)
        self.take(SignalChange(self._now(), inlet.source if inlet else None))

    def _pull(self, timeout: float) -> Chunk | None:
        if not self._reading or self.signal.inlet is not self._reading:
            time.sleep(timeout)
            return None
        try:
            chunk = self._reading.pull(timeout)
        except StreamLostError:
            self.signal.drop(self._reading)
            return None
        if not len(chunk.stamps):
            return None
        self._pace.see(time.monotonic(), self.session.readers.stamps_of(chunk))
        return chunk

    def _hold(self) -> None:
        """Wait a moment, with the samples in our memory: LSL's buffer overflows silently."""
        if chunk := self._pull(0.001):
            self._held.append(chunk)
            self._held_bytes += chunk.values.nbytes

    def _take_markers(self) -> None:
        while self.markers.arrived:
            self.take(self.markers.arrived.popleft())

    def _watch_the_unix_clock(self) -> None:
        config = self.session.config
        if time.monotonic() < self._unix_due:
            return
        self._unix_due = time.monotonic() + _UNIX_EVERY
        if "unix" in (config.signal.clock, config.markers.clock):
            offset = unix_offset()
            if abs(offset - self.session.readers.unix) > _UNIX_STEP:
                self.take(UnixClock(self._now(), offset))

    def _see_to_requests(self) -> None:
        """Answer a command once it has been carried out, after the trials before it."""
        now = time.monotonic()
        while self._requests and now - self._requests[0].came > _IN_FLIGHT:
            self._take_markers()
            self._unanswered.append(request := self._requests.popleft())
            self.take(request.command)
        while self._unanswered:
            request = self._unanswered[0]
            waits = any(each.verb == request.command.verb for each in self.session.steering.waiting)
            if waits and now - request.came < _ANSWER_WITHIN:
                return
            self._worker.call(partial(self._unanswered.popleft().reply.set_result, {}))

    def _is_live(self) -> bool:
        """Whether an epoch can be late. Nobody waits for a sped-up replay, but memory is finite."""
        full = self._held_bytes > _MOST_HELD or self._worker.backlog > _MOST_QUEUED
        return full or not self._pace.sped_up

    def _wait_for_learning(self) -> None:
        while self._worker.backlog and not self._is_live():
            self._hold()

    def _route(self, events: Iterable[Event]) -> None:
        """Publish onsets and detections, hand trials and commands on, and journal new markers."""
        for event in events:
            engine = self.session.engine
            assert engine
            if isinstance(event, Onset | Detection):
                self._outbox.publish(event)
            elif isinstance(event, Command):
                self._worker.obey(engine, event)
                if engine.config.detect:
                    self._wait_for_learning()
            else:
                if event.trial and event.until is None:
                    self.journal([event])
                    # Thresholds take effect at a fixed trial. Faster than real time, wait for them.
                    if engine.config.onsets:
                        self._wait_for_learning()
                self._worker.hand(engine, event, self._is_live())
                if engine.config.detect:  # its template takes effect at a fixed sample
                    self._wait_for_learning()
        self.journal()
