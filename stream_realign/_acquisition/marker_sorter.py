"""What each marker is: a trial, a command, a participant's response, a copy, or none of these."""

import math
from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from stream_realign._acquisition.markers import (
    Conditions,
    Duplicates,
    Repeats,
    commands_of,
    is_response,
    matcher,
)
from stream_realign._acquisition.plan import Plan
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._commands import Command
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign.config import Config

_MOST_LABELS = 200  # distinct ones that are counted
_LONGEST_LABEL = 200
_PATIENCE = 5  # unmatched markers before a condition with none of its own is reported


class Meaning(NamedTuple):
    """What follows from one marker. Its times include `markers.offset`."""

    commands: tuple[Command, ...] = ()
    epoch: RawEpoch | None = None  # to be cut, unless it has a `reason` already
    unmatched_at: float | None = None


class MarkerSorter:
    """Numbers the trials, and counts the markers that make none."""

    def __init__(self, config: Config, plan: Plan, rate: float) -> None:
        self._conditions = config.conditions
        self._offset = config.markers.offset
        self.match = matcher(config)
        self.is_response = is_response(config.markers)
        self._commands = commands_of(config.markers)
        self.last: tuple[str, float] | None = None  # a marker of any kind, with its time
        self.trials = 0  # the last trial number given out
        self.matched: Counter[str] = Counter()
        self.unmatched: Counter[str] = Counter()
        self.labels: set[str] = set()  # some of those that have matched
        self.responses: deque[tuple[float, str]] = deque(maxlen=10 * MAX_MARKER_RATE)
        self.duplicates = Duplicates(rate)
        self._repeats = Repeats(config.markers.repeats_within, plan.needed[1] - plan.needed[0])
        self._unstamped = 0  # markers
        self._recent: deque[float] = deque(maxlen=MAX_MARKER_RATE)

    def succeed(self, earlier: "MarkerSorter") -> None:
        """Go on with the trial count of another, and know the events that it has seen."""
        self.trials = earlier.trials
        self.duplicates = earlier.duplicates
        self._repeats = earlier._repeats
        self._unstamped = earlier._unstamped

    def take(self, marker: RawEpoch, sender: Hashable) -> Meaning:
        """Take a marker. One that another `sender` has reported makes no trial and no command."""
        if not math.isfinite(marker.time):
            self._unstamped += 1
            return Meaning()
        label = marker.marker
        time = marker.time + self._offset
        self.last = label[:_LONGEST_LABEL], time
        responded = self.is_response(label)
        if responded:  # the offset is the stimulus's delay
            self.responses.append((marker.time, label))

        condition = self.match(label)
        verbs = self._commands(label)
        if condition is None and not verbs:
            if responded:
                return Meaning()
            known = label in self.unmatched or len(self.unmatched) < _MOST_LABELS
            self.unmatched[label[:_LONGEST_LABEL] if known else "(others)"] += 1
            return Meaning(unmatched_at=time)
        if self.duplicates.is_copy(label, time, sender) or self._repeats.is_repeat(label, time):
            return Meaning()
        commands = tuple(Command(time, verb, label if verb == "block" else None) for verb in verbs)
        if condition is None:
            return Meaning(commands)
        return Meaning(commands, self._numbered(marker, condition, time))

    def describe_labels(self) -> str | None:
        """Say why a condition gets no trial, or fewer than it should."""
        unmatched = dict(self.unmatched)
        conditions = Conditions(self._conditions)
        problem = conditions.describe_hidden(self.labels.copy())
        if not problem and sum(unmatched.values()) >= (_PATIENCE if self.trials else 1):
            silent = {n: each for n, each in self._conditions.items() if n not in self.matched}
            problem = Conditions(silent).describe_unmatched(unmatched)
        return problem or conditions.describe_other_case(unmatched)

    def warnings(self) -> list[str | None]:
        """Say which markers are left out whatever their labels."""
        unstamped = (
            f"{self._unstamped} markers have a time stamp that is not a number, and are left out"
        )
        return [self._repeats.warning(), unstamped if self._unstamped else None]

    def _numbered(self, marker: RawEpoch, condition: str, time: float) -> RawEpoch:
        """A marker that is only to be scored has no condition, and gets the number 0."""
        if condition:
            self.trials += 1
            self.matched[condition] += 1
            if len(self.labels) < _MOST_LABELS:
                self.labels.add(marker.marker)
        raw = replace(marker, trial=self.trials if condition else 0, condition=condition, time=time)
        crowded = len(self._recent) == MAX_MARKER_RATE and abs(time - self._recent[0]) < 1
        self._recent.append(time)
        if crowded:
            return replace(raw, reason=f"more than {MAX_MARKER_RATE} markers came in one second")
        return raw
