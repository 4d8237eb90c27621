"""Cutting each marker's epoch from the recent signal, or saying why that cannot be done."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stream_realign._acquisition.clock.floor import Floor
from stream_realign._acquisition.clock.sample_clock import Position
from stream_realign._acquisition.clock.stamps import StampCheck, describe_mismatch
from stream_realign._acquisition.front_end import FrontEnd
from stream_realign._acquisition.nearby import NearbyMarkers
from stream_realign._acquisition.plan import BEFORE, LOCKED, Plan, shifted_span
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._signal.resampling import LOBES
from stream_realign._signal.segment import SignalSegment
from stream_realign.config import Config

_HORIZON = 6 * 3600.0  # a marker further than this ahead of the signal is on another clock
_EARLY_STEP = 0.05  # seconds between the partial epochs of a marker
_EARLY_LEAD = 0.22  # seconds before the layout's first sample at which a partial epoch begins


class BadSpans:
    """Spans given as (start, end, why), in seconds on the signal's clock. A join has no length."""

    def __init__(self, spans: Sequence[tuple[float, float, str]] = ()) -> None:
        self._starts, self._ends = (np.array([span[i] for span in spans]) for i in (0, 1))
        self._reasons = [span[2] for span in spans]

    def reason(self, low: float, high: float) -> str | None:
        """Return why the signal from `low` to `high` cannot be used, if it cannot."""
        if not self._reasons:
            return None
        touched = np.flatnonzero((self._starts <= high) & (self._ends >= low))
        return self._reasons[touched[0]] if touched.size else None

    def narrow(self, at: Position, marker: float, inside: float) -> Position:
        """End a marker's unbroken stretch at the nearest spans on either side of its window.

        The marker's time lies `at` that position, and the time `inside` lies in its window.
        """
        if not self._reasons:
            return at
        start, stop = at.start, at.stop
        if (before := self._ends[self._ends < inside]).size:
            start = max(start, math.ceil(at.index + (before.max() - marker) / at.period))
        if (after := self._starts[self._starts > inside]).size:
            stop = min(stop, math.floor(at.index + (after.min() - marker) / at.period))
        return replace(at, start=start, stop=stop)


@dataclass(order=True)
class _Pending:
    due: float
    serial: int  # the order in which the markers came
    raw: RawEpoch = field(compare=False)
    until: float | None = field(default=None, compare=False)  # for a partial epoch


class Epocher:
    """Holds markers until their windows are complete."""

    def __init__(
        self, config: Config, plan: Plan, front: FrontEnd, floor: Floor, rate: float
    ) -> None:
        self.plan, self.front, self._floor, self._config = plan, front, floor, config
        self.stamps, self.bad_spans = StampCheck(rate), BadSpans()
        self.nearby = NearbyMarkers(config, plan)
        self.is_wanted: Callable[[RawEpoch, float], bool] | None = None  # of a partial epoch
        self._serials = itertools.count()
        self._pending: list[_Pending] = []
        self._previous: dict[str, float] = {}
        lag = front.envelope.delay + 2 * max(front.potential.step, front.envelope.step)
        self._margin = plan.margin + lag / rate
        self.wait = plan.needed[1] + self._margin  # from a marker to its cut
        self._first_partial = math.inf
        self._previewed = {"", *config.conditions}  # whose markers have partial epochs
        if config.classify and not (config.align and config.align.early):
            self._previewed = {"", config.classify.target, config.classify.other}
        if config.align and (config.align.early or config.classify):
            self._first_partial = min(sum(c.window) / 2 for c in config.align.components.values())

    @property
    def due(self) -> float:
        """When the next epoch, whole or partial, can be cut."""
        return self._pending[0].due if self._pending else math.inf

    def waiting(self) -> list[RawEpoch]:
        """Return the markers whose windows are not yet complete, in order of arrival."""
        return [p.raw for p in sorted(self._pending, key=lambda p: p.serial) if p.until is None]

    def first_waiting(self) -> float:
        """Return the time of the earliest marker whose window is not yet complete."""
        return min((pending.raw.time for pending in self._pending), default=math.inf)

    def renumber(self, more: int) -> None:
        """Add to the numbers of the trials that are waiting."""
        for pending in self._pending:
            if pending.raw.trial:
                pending.raw = replace(pending.raw, trial=pending.raw.trial + more)

    def cut_within(self, start: float, end: float) -> None:
        """Note that the signal is epochs of this span, which rounding may take a window past."""
        (low, high), layout = self.plan.needed, self.plan.layout
        slack = 1 / self.front.clock.rate + (1 / layout.rate if layout else 0)
        if low > start - slack and high < end + slack:
            self.plan = replace(self.plan, needed=(max(low, start), min(high, end)))

    def give_up(self, until: float, reason: str) -> Iterator[RawEpoch]:
        """Stop waiting for the windows that should have been complete by `until`."""
        while self._pending and self._pending[0].due <= until:
            if (pending := heapq.heappop(self._pending)).until is None:
                yield self._cut(pending.raw, reason)

    def hold(self, raw: RawEpoch) -> None:
        serial = next(self._serials)
        heapq.heappush(self._pending, _Pending(raw.time + self.wait, serial, raw))
        if raw.condition in self._previewed:
            self._hold_partial(raw, serial, self._first_partial)

    def _hold_partial(self, raw: RawEpoch, serial: int, until: float) -> None:
        if until < self.wait:
            heapq.heappush(self._pending, _Pending(raw.time + until, serial, raw, until))

    def drop_old_markers(self, end: float) -> Iterator[RawEpoch]:
        """Settle the markers around the end of a clock that has been set back."""
        low, high = self.plan.needed
        old = [p for p in self._pending if end - high - 1 < p.raw.time < end - low + 1]
        self._pending = sorted(p for p in self._pending if p not in old)
        for pending in sorted(old):
            if pending.until is None:
                yield self._cut(pending.raw, "the signal's clock was reset during the window")
        self.nearby.forget_settled()

    def complete(self) -> Iterator[RawEpoch]:
        """Cut every epoch whose samples have come."""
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
            elif self.is_wanted and not self.is_wanted(pending.raw, pending.until):
                self._hold_partial(pending.raw, pending.serial, pending.until + _EARLY_STEP)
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
        if self.front.clock.count - raw.sample > len(self.front.clock.ring):
            return raw.time
        return self.front.clock.settled_time_of(int(raw.sample)) + self._config.markers.offset

    def _locate(self, raw: RawEpoch, span: tuple[float, float], margin: float) -> Position | None:
        """Find a marker among the samples. A trigger's place owes nothing to the stamps."""
        if raw.sample is None:
            return self.front.clock.locate(raw.time, span, margin)
        at = self.front.clock.locate(self._trigger_time(raw), span, margin)
        return at and replace(at, index=raw.sample + self._config.markers.offset / at.period)

    def _cut_partial(self, raw: RawEpoch, until: float) -> RawEpoch | None:
        layout, align, low = self.plan.layout, self._config.align, self.plan.needed[0]
        assert layout
        assert align
        at = self._locate(raw, (low, until), 0.0)
        if at is None or self.bad_spans.reason(raw.time + low, raw.time + until):
            return None
        ring = self.front.envelope if align.feature == "envelope" else self.front.potential
        first = (layout.first - LOBES) / layout.rate - _EARLY_LEAD
        unbroken = self.bad_spans.narrow(at, raw.time, raw.time + low)
        segment = ring.cut(unbroken, first, until)
        potential, envelope = (None, segment) if align.feature == "envelope" else (segment, None)
        return replace(
            raw,
            potential=potential,
            envelope=envelope,
            sample=at.index,
            until=segment.end,
            timing_sd=self._floor.timing_sd,
            neighbours=self.nearby.around(raw.time, until) if align.early else (),
            eog=self._eog(unbroken, first, until) if align.early else None,
        )

    def _cut(self, raw: RawEpoch, reason: str | None) -> RawEpoch:
        plan, front = self.plan, self.front
        at = self._locate(raw, plan.needed, self._margin)
        self.nearby.settle(raw)
        earlier = raw.time - self._previous.get(raw.condition, -math.inf)
        since_any = raw.time - max(self._previous.values(), default=-math.inf)
        self._previous[raw.condition] = raw.time
        bad = self.bad_spans.reason(raw.time + plan.needed[0], raw.time + plan.needed[1])
        if bad or at is None:
            at = at or self._locate(raw, (0.0, 0.0), 0.0)
            reason = bad or self._why_missing(raw.time, reason)
            if self._lacks_only_its_baseline(raw):
                reason = f"`align.baseline` has no signal: {reason}"
            return replace(raw, reason=reason, sample=at.index if at else None, since_any=since_any)
        self.stamps.agreed, self.stamps.mismatch = True, None
        at = self.bad_spans.narrow(at, raw.time, raw.time + plan.needed[0])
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
        if raw.trial and raw.sample is None:
            self._floor.place(raw.trial, at.index, raw.time)
        return replace(
            raw,
            potential=potential,
            envelope=envelope,
            since_previous=abs(earlier),
            sample=at.index,
            since_any=abs(since_any),
            timing_sd=self._floor.timing_sd,
            neighbours=self.nearby.around(raw.time, plan.needed[1]),
            eog=self._eog(at, wide, high),
        )

    def _lacks_only_its_baseline(self, raw: RawEpoch) -> bool:
        layout = self.plan.layout
        if not (layout and layout.baseline):
            return False
        middle = raw.time + sum(shifted_span(layout)) / 2
        baseline = [raw.time + sample / layout.rate for sample in layout.baseline]
        return bool(self.bad_spans.reason(*baseline) and not self.bad_spans.reason(middle, middle))

    def _eog(self, at: Position, low: float, high: float) -> SignalSegment | None:
        return self.front.eog.cut(at, low, high) if self.front.eog.ring.size else None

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
