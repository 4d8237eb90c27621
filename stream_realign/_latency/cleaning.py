"""Taking out of an epoch what is not the brain's response to its own marker."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import Neighbours
from stream_realign._base.schedule import Schedule
from stream_realign._base.state import Evidence, SavedOnce, Stateful
from stream_realign._latency.eyes import EyePattern, Eyes
from stream_realign._latency.neighbours import Overlap, Responses
from stream_realign._signal.layout import Layout

_REFITS = Schedule(0.1, 200)


class Recorded(NamedTuple):
    """An epoch as it was recorded, with what surrounds it. Arrays begin with the layout's lead."""

    condition: str
    samples: Array  # (time, channels)
    neighbours: Neighbours = ()
    eog: Array | None = None  # (time, its channels)


@dataclass(frozen=True)
class Cleaning(SavedOnce):
    """What is known of the neighbours' responses and of the eyes."""

    responses: Responses | None = None
    eyes: EyePattern | None = None

    def __bool__(self) -> bool:
        return bool(self.responses or self.eyes)

    def __call__(self, epoch: Recorded, layout: Layout) -> Array:
        """Return the samples without them. The baseline keeps its level."""
        samples = _without_the_eyes(epoch, self.eyes)
        if self.responses:
            theirs = self.responses.of(
                epoch.condition, epoch.neighbours, layout.first - layout.lead, len(samples)
            )
            if theirs is not None:
                theirs -= theirs[layout.baseline_rows].mean(axis=0)
                samples = samples - np.where(samples.any(axis=0), theirs, np.float32(0))
        return samples


class Surroundings(Stateful):
    """Learns a session's `cleaning` from the trials of all its conditions."""

    overlap: Evidence[Overlap]
    eyes: Evidence[Eyes]
    cleaning: Evidence[Cleaning]

    def __init__(
        self, conditions: Sequence[str], layout: Layout, channels: Sequence[str], eog: Sequence[str]
    ) -> None:
        self.overlap = Overlap(conditions, layout, len(channels))
        self.eyes = Eyes(layout, channels, eog)
        self.cleaning = Cleaning()
        self._ends = max(end for _, end in layout.spans.values())

    def add(self, epoch: Recorded, is_artefact: bool) -> None:
        """A blink may be why a trial is an artefact, so the eyes are looked for in any."""
        if self.eyes.add(epoch.samples, epoch.eog):
            self.cleaning = replace(self.cleaning, eyes=self.eyes.pattern())
        if is_artefact:
            return
        samples = _without_the_eyes(epoch, self.cleaning.eyes)
        self.overlap.add(epoch.condition, samples, epoch.neighbours)
        if _REFITS.falls_on(int(self.overlap.counts.sum())):
            self.refit()

    def refit(self) -> None:
        self.cleaning = Cleaning(self.overlap.responses(), self.eyes.pattern())

    def steady_intervals(self, conditions: Sequence[str]) -> dict[str, float]:
        """Return the seconds to each condition's next marker, where that is fixed."""
        intervals = {name: self.overlap.steady_interval(name) for name in conditions}
        return {name: interval for name, interval in intervals.items() if interval}

    def warnings(self, condition: str) -> list[str]:
        found = [self.eyes.warning()]
        interval = self.overlap.steady_interval(condition)
        if interval and interval < self._ends:
            found.append(
                f"the next marker always comes {1000 * interval:.0f} ms later, before the window "
                "ends. A later peak cannot be told from an earlier one of that neighbour, and gets "
                "no latency, and the baseline holds the last response. Vary the interval, or make "
                "it longer"
            )
        for pair in self.cleaning.responses.pairs if self.cleaning.responses else ():
            if pair.condition == condition and 0 < pair.delay < self._ends:
                found.append(
                    f"a marker of {pair.neighbour!r} always comes about {1000 * pair.delay:.0f} ms "
                    "later. Its response cannot be told from this one's, and is not taken out"
                )
        return [warning for warning in found if warning]


def _without_the_eyes(epoch: Recorded, eyes: EyePattern | None) -> Array:
    """A channel that is flat stays flat."""
    theirs = eyes.of(epoch.samples, epoch.eog) if eyes else None
    if theirs is None:
        return epoch.samples
    return np.asarray(epoch.samples - np.where(epoch.samples.any(axis=0), theirs, np.float32(0)))
