"""The quick part of the engine: samples and markers in, onsets and epochs out."""

import math
from collections import Counter, deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from stream_realign._acquisition.channels.monitor import ChannelMonitor
from stream_realign._acquisition.channels.selection import (
    ModelChannels,
    require_within_limits,
    select_channels,
)
from stream_realign._acquisition.epoch import RawEpoch
from stream_realign._acquisition.epocher import Epocher
from stream_realign._acquisition.front_end import BLOCK, FrontEnd
from stream_realign._acquisition.markers import Duplicates, Trigger, is_response, matcher
from stream_realign._acquisition.plan import make_plan
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign._onsets.detector import OnsetDetector
from stream_realign.config import Config
from stream_realign.messages import Onset

_MOST_UNMATCHED = 200  # distinct labels that are counted
_LONGEST_LABEL = 200


class Intake:
    """Joins the front end, the triggers, the channels' health, the thresholds and the epocher.

    It does nothing slow, and nothing at all until what a method returns is iterated.
    """

    def __init__(
        self,
        config: Config,
        channels: Sequence[str | Channel],
        rate: float,
        unit: str = "",
        model: ModelChannels | None = None,
    ) -> None:
        require_within_limits(len(channels), rate)
        self.described = [c if isinstance(c, Channel) else Channel(c) for c in channels]
        self.selection = select_channels(self.described, config.signal, config.markers, model=model)
        self.channels = [channel.name for channel in self.selection.details]
        self.rate, picked = rate, self.selection.picked  # the rate is nominal
        self.units = [channel.unit or unit for channel in self.selection.details]
        self.plan = plan = make_plan(config, rate, self.units)
        self.front = FrontEnd(rate, len(picked), plan.history, plan.potential_rate, plan.band)
        self.epocher = Epocher(config, plan, self.front, rate)
        self.onset_detector = OnsetDetector(config.onsets, self.front, self.channels, rate)
        self.monitor = ChannelMonitor(self.selection, plan, rate)
        self.trials = 0  # the last trial number given out
        self.matched: Counter[str] = Counter()
        self.unmatched: Counter[str] = Counter()
        self.duplicates = Duplicates(rate)
        self._config, self._width = config, len(channels)
        self._picked = None if picked == list(range(len(channels))) else np.array(picked)
        self._match, self._is_response = matcher(config), is_response(config.markers)
        self.responses: deque[tuple[float, str]] = deque(maxlen=10 * MAX_MARKER_RATE)
        self._triggers = {i: Trigger(config.markers.mask) for i in self.selection.triggers}
        self._recent: deque[float] = deque(maxlen=MAX_MARKER_RATE)
        self._unreferenced: tuple[list[int], Array] | None = None  # noisy, with their weights
        self.front.advance(np.zeros((0, len(picked)), np.float32), np.zeros(0), math.inf)

    @property
    def samples_seen(self) -> int:
        return self.front.clock.count

    def pending(self) -> list[RawEpoch]:
        """Return the trials whose windows are not yet complete."""
        return [raw for raw in self.epocher.waiting() if raw.trial]

    def push_samples(self, samples: Array, stamps: Array) -> Iterator[Onset | RawEpoch]:
        """Take (time, channels) and their stamps."""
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
        self.epocher.stamps.see(stamps)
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

    def succeed(self, earlier: "Intake") -> None:
        """Take the trial count and the waiting markers of an intake whose signal has ended."""
        self.trials, self.duplicates = earlier.trials, earlier.duplicates
        for raw in earlier.epocher.waiting():
            self.epocher.hold(replace(raw, sample=None))

    def end(self, reason: str) -> Iterator[RawEpoch]:
        """End the signal here: cut what is complete, and reject what is not, for this reason."""
        self.front.clock.interrupt()
        return self.give_up(math.inf, reason)

    def give_up(self, until: float, reason: str) -> Iterator[RawEpoch]:
        """Stop waiting for the windows that should have been complete by `until`."""
        return self._checked(self.epocher.give_up(until, reason))

    def _take_marker(
        self, label: str, time: float, source: Hashable, sample: int | None
    ) -> Iterator[RawEpoch]:
        """Take a marker. One from a trigger channel has a `sample`, and its time is a guess."""
        condition, responded = self._match(label), self._is_response(label)
        if responded and math.isfinite(time):  # the offset is the stimulus's delay
            self.responses.append((time, label))
        time += self._config.markers.offset
        if condition is None and responded:
            return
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
            self.epocher.hold(raw)
            yield from self._complete()

    def _edges(self, samples: Array) -> list[tuple[int, str, int]]:
        """Return the row, label and column of each new code in the trigger channels, in order."""
        return sorted(
            (index, label, column)
            for column, trigger in self._triggers.items()
            for index, label in trigger.edges(samples[:, column])
        )

    def _run(self, samples: Array, stamps: Array) -> Iterator[Onset | RawEpoch]:
        front, onset_detector, behaviour = self.front, self.onset_detector, self.monitor.behaviour
        while len(stamps):
            until = self.epocher.due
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
                        yield from self._checked(self.epocher.drop_old_markers(ends[0]))
                    if front.clock.latest < ends[0] - 1:
                        front.clock.forget_segments_after(front.clock.latest)
                yield from self._complete()
            if taken == len(stamps):
                return
            samples, stamps = samples[taken:], stamps[taken:]

    def _checked(self, epochs: Iterable[RawEpoch]) -> Iterator[RawEpoch]:
        for raw in epochs:
            if not raw.reason:
                self.monitor.blank_epoch(raw)
            yield raw

    def _complete(self) -> Iterator[RawEpoch]:
        for raw in self._checked(self.epocher.complete()):
            yield raw
            if raw.trial and raw.until is None:
                self._update_detector(raw.trial)

    def _update_detector(self, trial: int) -> None:
        """Let new thresholds take effect, and keep noisy channels out of the common average."""
        weights = self.front.broadband.in_reference
        if self._unreferenced:
            weights[self._unreferenced[0]], self._unreferenced = self._unreferenced[1], None
        self.onset_detector.take_over(trial)
        if noisy := self.monitor.quality.lasting:
            self._unreferenced = noisy, weights[noisy]
            weights[noisy] = 0
