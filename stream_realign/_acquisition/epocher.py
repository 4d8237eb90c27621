"""The quick part of the engine: samples and markers in, onsets and epochs out."""

import heapq
import itertools
import math
from collections import Counter, deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stream_realign._acquisition.bad_spans import BadSpans
from stream_realign._acquisition.channels.monitor import ChannelMonitor
from stream_realign._acquisition.channels.selection import (
    ModelChannels,
    require_within_limits,
    select_channels,
)
from stream_realign._acquisition.clock.sample_clock import Position
from stream_realign._acquisition.clock.stamps import StampCheck, describe_mismatch
from stream_realign._acquisition.front_end import BLOCK, FrontEnd
from stream_realign._acquisition.markers import Duplicates, Trigger, matcher
from stream_realign._acquisition.plan import BEFORE, LOCKED, make_plan
from stream_realign._acquisition.raw_epoch import RawEpoch, SignalEnd, Work
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign._onsets.detector import OnsetDetector
from stream_realign._signal.resampling import LOBES
from stream_realign.config import Config
from stream_realign.messages import Onset

_HORIZON = 6 * 3600.0  # a marker further than this ahead of the signal is on another clock
_MOST_UNMATCHED = 200  # distinct labels that are counted
_LONGEST_LABEL = 200
_EARLY_STEP = 0.05  # seconds between the partial epochs of a marker
_EARLY_LEAD = 0.22  # seconds before the layout's first sample at which a partial epoch begins


@dataclass(order=True)
class _Pending:
    due: float
    serial: int  # the order in which the markers came
    raw: RawEpoch = field(compare=False)
    until: float | None = field(default=None, compare=False)  # for a partial epoch


class Epocher:
    """Holds markers until their windows are complete. Does nothing slow."""

    def __init__(
        self,
        config: Config,
        channels: Sequence[str | Channel],
        rate: float,
        model: ModelChannels | None = None,
    ) -> None:
        require_within_limits(len(channels), rate)
        described = [c if isinstance(c, Channel) else Channel(c) for c in channels]
        self.selection = select_channels(described, config.signal, config.markers, model=model)
        picked, self.details = self.selection.picked, self.selection.details
        self.channels = [channel.name for channel in self.details]
        self.rate = rate  # nominal
        self.plan = plan = make_plan(config, rate)
        self.front = FrontEnd(rate, len(picked), plan.history, plan.potential_rate, plan.band)
        self.onset_detector = OnsetDetector(config.onsets, self.front, self.channels, rate)
        self.monitor = ChannelMonitor(self.selection, plan, rate)
        self.stamps = StampCheck(rate)
        self.trials = 0  # the last trial number given out
        self.matched: Counter[str] = Counter()
        self.unmatched: Counter[str] = Counter()
        self.duplicates = Duplicates(rate)
        self.bad_spans = BadSpans()
        self._config, self._width = config, len(channels)
        self._picked = None if picked == list(range(len(channels))) else np.array(picked)
        self._match = matcher(config)
        self._triggers = {i: Trigger(config.markers.mask) for i in self.selection.triggers}
        self._serials = itertools.count()
        self._pending: list[_Pending] = []
        self._recent: deque[float] = deque(maxlen=MAX_MARKER_RATE)
        self._unreferenced: tuple[list[int], Array] | None = None  # noisy, with their weights
        self._previous: dict[str, float] = {}
        lag = self.front.envelope.delay + 2 * max(
            self.front.potential.step, self.front.envelope.step
        )
        self._margin = plan.margin + lag / rate
        self.wait = plan.needed[1] + self._margin  # from a marker to its cut
        self._first_partial = math.inf
        self._previewed = {"", *config.conditions}  # whose markers have partial epochs
        if config.classify and not (config.align and config.align.early):
            self._previewed = {"", config.classify.target, config.classify.other}
        if config.align and (config.align.early or config.classify):
            self._first_partial = min(sum(c.window) / 2 for c in config.align.components.values())
        self.front.advance(np.zeros((0, len(picked)), np.float32), np.zeros(0), math.inf)

    def push_samples(self, samples: Array, stamps: Array) -> Iterator[Onset | RawEpoch]:
        """Take (time, channels) and their stamps. Nothing happens until the result is iterated."""
        if (
            samples.ndim != 2
            or samples.shape[1] != self._width
            or stamps.shape != samples.shape[:1]
        ):
            raise UserError(
                f"Expected samples of shape (time, {self._width}) and one stamp for each, "
                f"but got shapes {samples.shape} and {stamps.shape}."
            )
        edges = self._edges(samples) if self._triggers else ()
        if self._picked is not None:
            samples = samples.take(self._picked, axis=1)
        samples = np.ascontiguousarray(samples, np.float32)
        stamps = np.ascontiguousarray(stamps, np.float64)
        self.stamps.see(stamps)
        start = 0
        for index, label, column in edges:
            yield from self._run(samples[start : index + 1], stamps[start : index + 1])
            sample = self.front.clock.count - 1
            time = self.front.clock.time_of(sample)
            yield from self._take_marker(label, time, ("channel", column), sample)
            start = index + 1
        if start:
            samples, stamps = samples[start:], stamps[start:]
        yield from self._run(samples, stamps)

    def push_marker(
        self, value: object, time: float, source: Hashable = None
    ) -> Iterator[RawEpoch]:
        """Take one marker, unless another `source` has reported it. A late one is cut at once."""
        return self._take_marker(marker_label(value), float(time), source, None)

    def _take_marker(
        self, label: str, time: float, source: Hashable, sample: int | None
    ) -> Iterator[RawEpoch]:
        """Take a marker. One from a trigger channel has a `sample`, and its time is a guess."""
        time += self._config.markers.offset
        condition = self._match(label)
        if condition is None:
            known = label in self.unmatched or len(self.unmatched) < _MOST_UNMATCHED
            self.unmatched[label[:_LONGEST_LABEL] if known else "(others)"] += 1
            return
        if self.duplicates.is_copy(label, time, source):
            return
        if condition:
            self.trials += 1
            self.matched[condition] += 1
        number = self.trials if condition else 0
        raw = RawEpoch(
            number, condition, label, time if math.isfinite(time) else 0.0, sample=sample
        )
        crowded = len(self._recent) == MAX_MARKER_RATE and abs(time - self._recent[0]) < 1
        self._recent.append(time)
        if not math.isfinite(time):
            yield replace(raw, reason="the marker's time stamp is not a number")
        elif crowded:
            yield replace(raw, reason=f"more than {MAX_MARKER_RATE} markers came in one second")
        else:
            self._hold(raw)
            yield from self._complete()

    @property
    def samples_seen(self) -> int:
        return self.front.clock.count

    def pending(self) -> list[RawEpoch]:
        """Return the trials whose windows are not yet complete."""
        return [p.raw for p in self._pending if p.raw.trial and p.until is None]

    def succeed(self, earlier: "Epocher") -> None:
        """Take the trial count and the waiting markers of an epocher whose signal has ended."""
        self.trials, self.duplicates = earlier.trials, earlier.duplicates
        for pending in sorted(earlier._pending, key=lambda pending: pending.serial):
            if pending.until is None:
                self._hold(replace(pending.raw, sample=None))

    def end(self, reason: str) -> Iterator[Work]:
        """End the signal here: cut what is complete, and reject what is not, for this reason."""
        self.front.clock.interrupt()
        yield from self.give_up(math.inf, reason)
        yield SignalEnd()

    def give_up(self, until: float, reason: str) -> Iterator[RawEpoch]:
        """Stop waiting for the windows that should have been complete by `until`."""
        while self._pending and self._pending[0].due <= until:
            if (pending := heapq.heappop(self._pending)).until is None:
                yield self._cut(pending.raw, reason)

    def _edges(self, samples: Array) -> list[tuple[int, str, int]]:
        """Return the row, label and column of each new code in the trigger channels, in order."""
        return sorted(
            (index, label, column)
            for column, trigger in self._triggers.items()
            for index, label in trigger.edges(samples[:, column])
        )

    def _hold(self, raw: RawEpoch) -> None:
        serial = next(self._serials)
        heapq.heappush(self._pending, _Pending(raw.time + self.wait, serial, raw))
        if raw.condition in self._previewed:
            self._hold_partial(raw, serial, self._first_partial)

    def _hold_partial(self, raw: RawEpoch, serial: int, until: float) -> None:
        if until < self.wait:
            heapq.heappush(self._pending, _Pending(raw.time + until, serial, raw, until))

    def _run(self, samples: Array, stamps: Array) -> Iterator[Onset | RawEpoch]:
        front, onset_detector, behaviour = self.front, self.onset_detector, self.monitor.behaviour
        while len(stamps):
            until = self._pending[0].due if self._pending else math.inf
            seen, was_running = front.clock.count, front.clock.running
            size = onset_detector.limit(min(BLOCK, behaviour.limit(seen)))
            block, times = samples, stamps
            if size < len(stamps):
                block, times = samples[:size], stamps[:size]
            if behaviour.columns:
                block = self.monitor.blank_samples(block)
            taken, stopped, found = front.advance(block, times, until)
            if seen + taken > behaviour.start:
                behaviour.see(samples[:taken], seen)
            if found:
                noisy = [onset_detector.channels[c] for c in self.monitor.quality.lasting]
                onsets = onset_detector.onsets(found, self.pending())
                yield from (onset for onset in onsets if onset.channel not in noisy)
            if stopped:
                ends = front.clock.note_break()
                if ends and ends[1] < ends[0]:
                    if was_running:  # else `end` settled them, and any since are new
                        yield from self._drop_old_markers(ends[0])
                    if front.clock.latest < ends[0] - 1:
                        front.clock.forget_segments_after(front.clock.latest)
                yield from self._complete()
            if taken == len(stamps):
                return
            samples, stamps = samples[taken:], stamps[taken:]

    def _drop_old_markers(self, end: float) -> Iterator[RawEpoch]:
        """Settle the markers around the end of a clock that has been set back."""
        low, high = self.plan.needed
        old = [p for p in self._pending if end - high - 1 < p.raw.time < end - low + 1]
        self._pending = sorted(p for p in self._pending if p not in old)
        for pending in sorted(old):
            if pending.until is None:
                yield self._cut(pending.raw, "the signal's clock was reset during the window")

    def _complete(self) -> Iterator[RawEpoch]:
        clock = self.front.clock
        while (
            self._pending
            and not 0 < self._pending[0].due - clock.latest < _HORIZON
            and clock.running
            and not clock.set_back
        ):
            pending = heapq.heappop(self._pending)
            if pending.raw.sample is not None and self._postponed(pending):
                continue
            if pending.until is None:
                yield self._cut(pending.raw, None)
                if pending.raw.trial:
                    self._update_detector(pending.raw.trial)
            elif partial := self._cut_partial(pending.raw, pending.until):
                self._hold_partial(pending.raw, pending.serial, pending.until + _EARLY_STEP)
                yield partial

    def _postponed(self, pending: _Pending) -> bool:
        """Wait on for a trigger whose sample has turned out to be later than it seemed."""
        wait, clock = pending.until or self.wait, self.front.clock
        due = self._trigger_time(pending.raw) + wait
        if later := 0 < due - clock.latest < _HORIZON:
            heapq.heappush(self._pending, replace(pending, due=due))
        return later

    def _trigger_time(self, raw: RawEpoch) -> float:
        assert raw.sample is not None
        if self.samples_seen - raw.sample > len(self.front.clock.ring):
            return raw.time
        return self.front.clock.settled_time_of(int(raw.sample)) + self._config.markers.offset

    def _locate(self, raw: RawEpoch, span: tuple[float, float], margin: float) -> Position | None:
        """Find a marker among the samples. A trigger's place owes nothing to the stamps."""
        if raw.sample is None:
            return self.front.clock.locate(raw.time, span, margin)
        at = self.front.clock.locate(self._trigger_time(raw), span, margin)
        return at and replace(at, index=raw.sample + self._config.markers.offset / at.period)

    def _update_detector(self, trial: int) -> None:
        """Let new thresholds take effect, and keep noisy channels out of the common average."""
        weights = self.front.broadband.in_reference
        if self._unreferenced:
            weights[self._unreferenced[0]], self._unreferenced = self._unreferenced[1], None
        self.onset_detector.take_over(trial)
        if noisy := self.monitor.quality.lasting:
            self._unreferenced = noisy, weights[noisy]
            weights[noisy] = 0

    def _cut_partial(self, raw: RawEpoch, until: float) -> RawEpoch | None:
        layout, align, low = self.plan.layout, self._config.align, self.plan.needed[0]
        assert layout
        assert align
        at = self._locate(raw, (low, until), 0.0)
        if at is None or self.bad_spans.reason(raw.time + low, raw.time + until):
            return None
        ring = self.front.envelope if align.feature == "envelope" else self.front.potential
        first = (layout.first - LOBES) / layout.rate - _EARLY_LEAD
        segment = ring.cut(self.bad_spans.narrow(at, raw.time + low), first, until)
        potential, envelope = (None, segment) if align.feature == "envelope" else (segment, None)
        marker = raw.trial, raw.condition, raw.marker, raw.time
        raw = RawEpoch(*marker, None, potential, envelope, sample=at.index, until=segment.end)
        self.monitor.blank_epoch(raw)
        return raw

    def _cut(self, raw: RawEpoch, reason: str | None) -> RawEpoch:
        plan, front = self.plan, self.front
        at = self._locate(raw, plan.needed, self._margin)
        earlier = raw.time - self._previous.get(raw.condition, -math.inf)
        self._previous[raw.condition] = raw.time
        bad = self.bad_spans.reason(raw.time + plan.needed[0], raw.time + plan.needed[1])
        if bad or at is None:
            at = at or self._locate(raw, (0.0, 0.0), 0.0)
            reason = bad or self._why_missing(raw.time, reason)
            return replace(raw, reason=reason, sample=at.index if at else None)
        self.stamps.agreed, self.stamps.mismatch = True, None
        at = self.bad_spans.narrow(at, raw.time + plan.needed[0])
        low, high = plan.needed[0], plan.needed[1] + plan.margin
        wide = low - min(BEFORE, max(abs(earlier), 1 + high - low))
        align, onsets = self._config.align, self._config.onsets
        potential = envelope = None
        if plan.potential_rate:
            potential = front.potential.cut(at, wide, high)
        if align and align.feature == "envelope":
            envelope = front.envelope.cut(at, wide, high)
        elif onsets:
            envelope = front.envelope.cut(at, min(low, onsets.task[0] + LOCKED[0]), high)
        marker = raw.trial, raw.condition, raw.marker, raw.time
        raw = RawEpoch(*marker, None, potential, envelope, abs(earlier), at.index)
        self.monitor.blank_epoch(raw)
        return raw

    def _why_missing(self, time: float, reason: str | None) -> str:
        clock = self.front.clock
        if not clock.count:
            return "no signal had arrived"
        if mismatch := self.stamps.problem or describe_mismatch(
            time, clock.latest, self.stamps.agreed
        ):
            self.stamps.mismatch = mismatch
            return mismatch
        if time + self.plan.needed[0] >= clock.oldest():
            return reason or "the signal has a gap in the window"
        if clock.latest - time < self.plan.history / 2:
            return "the window begins before the signal does"
        return f"the marker is too old: it came {clock.latest - time:.0f} s late"
