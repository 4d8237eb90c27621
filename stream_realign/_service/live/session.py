"""From a session's arrivals to its engine, by one config.

It does no I/O and reads no clock, so the same arrivals give the same session, live or recorded.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

from stream_realign._acquisition.markers import matcher
from stream_realign._acquisition.steering import Standing, Steering
from stream_realign._adapters.arrivals import (
    Arrival,
    Chunk,
    SignalChange,
    Source,
    Started,
    StreamReaders,
    UnixClock,
)
from stream_realign._adapters.marker_reader import Marker
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Submit
from stream_realign._base.state import State
from stream_realign._commands import Command
from stream_realign._core.intake import Event
from stream_realign._core.pipeline import Pipeline
from stream_realign._detection.detector import GivenTemplates
from stream_realign._errors import UserError
from stream_realign._latency.kept import EpochStore
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.messages import Message

WAS_DOWN = "the service was down during the window"
_MOST_EARLY = 100_000  # markers that wait for the first signal


class Worker(Protocol):
    """Whoever has the models. Work is done in the order in which it is handed in."""

    @property
    def submit(self) -> Submit: ...
    def call(self, work: Callable[[], Any]) -> Future[Any]: ...
    def emit(self, engine: Pipeline, messages: Iterable[Message]) -> None: ...
    def put_aside(self, model: State) -> str:
        """Keep a model that is given up, and return a sentence on where it is."""


@dataclass(frozen=True)
class Beginning:
    """What a session's first engine starts from."""

    prior: State | None = None  # the calibration of `--model`
    resumed: State | None = None  # the session's own model, with its evidence
    trials: int = 0
    standing: Standing = field(default_factory=Standing)
    given: GivenTemplates | None = None


class Session:
    """Builds an engine for the signal, and another if that comes back with other channels."""

    def __init__(
        self,
        config: Config,
        beginning: Beginning,
        epochs: EpochStore,
        worker: Worker,
        kept_streams: Collection[str] = (),
    ) -> None:
        self.config = config
        self.worker = worker
        self.engine: Pipeline | None = None
        self._match = matcher(config)
        self.readers = StreamReaders(config.signal, config.markers, self._match, kept_streams)
        self.steering = Steering(beginning.standing)
        self._beginning = beginning
        self._epochs = epochs
        self._prepared: tuple[object, Pipeline] | None = None  # a signal's layout, and its engine
        self._reading: str | None = None  # the signal's uid
        self._early: deque[tuple[Marker, int]] = deque(maxlen=_MOST_EARLY)  # with their senders
        self._early_open: deque[RawEpoch] = deque(maxlen=_MOST_EARLY)  # those of them that match
        self._early_trials = beginning.trials
        self._hosts: set[str] = set()  # whose markers have matched
        self._notes: list[str] = []

    @property
    def standing(self) -> Standing:
        return self.engine.intake.standing if self.engine else self.steering.standing

    @property
    def trials(self) -> int:
        """The last trial number that has been given out."""
        return self.engine.intake.markers.trials if self.engine else self._early_trials

    def open_markers(self) -> list[RawEpoch]:
        """Return the markers that have come, and are still owed their trial or score."""
        return self.engine.intake.epocher.waiting() if self.engine else list(self._early_open)

    def warnings(self) -> list[str | None]:
        """Any thread may ask."""
        readers = list(self.readers.readers.values())
        notes = [*self._notes, *(r.ambiguity or r.warning for r in readers)]
        if len(hosts := sorted(self._hosts)) > 1:
            notes.append(
                f"markers come from {len(hosts)} computers, {listing(hosts)}. If one runs another "
                "experiment, set `markers.name` or `markers.source_id`, and `control configure`"
            )
        return notes

    def prepare(self, source: Source) -> Pipeline:
        """Return the engine for a signal. That may be slow, so another thread can ask first."""
        rate = self.readers.rate_of(source)
        layout = [channel.name for channel in source.channels], rate, source.unit
        if self._prepared is None or self._prepared[0] != layout:
            given = self._beginning.given
            engine = Pipeline(
                self.config, source.channels, rate, source.unit, self._submit, self._epochs, given
            )
            if not given:
                self._calibrate(engine)
            self._prepared = layout, engine
        return self._prepared[1]

    def take(self, arrival: Arrival) -> Iterator[Event]:
        """Yield what an arrival completes. Each event is of the `engine` of that moment."""
        match arrival:
            case Chunk(source=source) if source.role == "signal":
                if source.uid != self._reading:
                    yield from self._begin_signal(source)
                assert self.engine
                stamps = self.readers.stamps_of(arrival)
                yield from self.engine.intake.push_samples(arrival.values, stamps)
            case Chunk():
                yield from self._take_markers(arrival)
            case Command() if self.engine:
                yield from self.engine.intake.push_command(arrival)
            case Command():
                self.steering.standing = self.steering.standing.after(arrival)
            case SignalChange(source=Source() as source):
                yield from self._begin_signal(source)
            case SignalChange():
                yield from self.end_signal("the signal was lost during the window")
            case Started():
                yield from self.end_signal(WAS_DOWN)
            case UnixClock():
                self.readers.unix = arrival.offset

    def end_signal(self, reason: str) -> Iterator[Event]:
        if self.engine and self._reading is not None:
            self._reading = None
            yield from self.engine.intake.end(reason)

    def _submit(self, job: Callable[[], Any]) -> Future[Any]:
        return self.worker.submit(job)

    def _calibrate(self, engine: Pipeline) -> None:
        beginning = self._beginning
        if old := self.engine:  # its model goes on if only channels that it left out differ
            model = self.worker.call(old.state).result()
            if not engine.misfit(model):
                engine.restore(model, same_session=True)
            elif prior := beginning.prior or beginning.resumed:
                with suppress(UserError):  # `_retire` says that calibration starts again
                    engine.start_from(prior)
        elif beginning.resumed:
            engine.restore(beginning.resumed, same_session=True)
            if beginning.prior and beginning.standing.frozen:
                engine.detect_with(beginning.prior)
        elif beginning.prior:
            engine.restore(beginning.prior, same_session=False)

    def _begin_signal(self, source: Source) -> Iterator[Event]:
        """A new connection to the same outlet goes on where the old one stopped, after a gap."""
        if source.uid != self._reading:
            yield from self.end_signal("the signal was lost during the window")
        self._reading = source.uid
        old = self.engine
        new = self.prepare(source)
        if new is old:
            return
        if old:
            new.intake.succeed(old.intake)
            self.worker.call(partial(self._retire, old, new))
        else:
            new.intake.markers.trials = self._beginning.trials
            new.intake.steering = self.steering
        self.engine = new
        self.worker.call(partial(self._introduce, new, self.steering.standing.frozen))
        while self._early:
            yield from self._push(*self._early.popleft())

    def _take_markers(self, chunk: Chunk) -> Iterator[Event]:
        for marker in self.readers.markers_in(chunk):
            if chunk.source.host not in self._hosts and self._match(marker.label) is not None:
                self._hosts.add(chunk.source.host)
            if self.engine:
                yield from self._push(marker, chunk.source.sender)
            else:
                self._hold(marker, chunk.source.sender)

    def _hold(self, marker: Marker, sender: int) -> None:
        """Keep a marker for the first engine, and note the trial that it is owed."""
        self._early.append((marker, sender))
        time, label, fields, source = marker
        if (condition := self._match(label)) is not None:
            self._early_trials += bool(condition)
            trial = self._early_trials if condition else 0
            time += self.config.markers.offset
            raw = RawEpoch(trial, condition, label, time, fields=fields, source=source)
            self._early_open.append(raw)

    def _push(self, marker: Marker, sender: int) -> Iterator[Event]:
        assert self.engine
        time, label, fields, source = marker
        return self.engine.intake.push_marker(label, time, sender, fields, source)

    def _introduce(self, engine: Pipeline, frozen: bool) -> None:
        engine.analyses.set_frozen(frozen)
        if known := engine.analyses.announce():
            self.worker.emit(engine, known)

    def _retire(self, old: Pipeline, new: Pipeline) -> None:
        """Put aside a model that does not fit the layout with which its stream has come back."""
        model = old.state()
        new.analyses.counts += old.analyses.counts
        if not self._beginning.given and (misfit := new.misfit(model)):
            note = f"the signal came back changed, so calibration starts again: {misfit}"
            self._notes.append(f"{note}. {self.worker.put_aside(model)}".strip())
