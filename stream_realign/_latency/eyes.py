"""Blinks and eye movements, as a part of the trial whose time course is known.

The EOG gives that course, or else the mean of the channels on the forehead. Its pattern on the
scalp is found by regression, from how trials differ from their average, since the average holds the
brain's response too (Gratton, Coles and Donchin, 1983).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array, median, middle
from stream_realign._base.state import Evidence, Stateful
from stream_realign._channels import places_by_name
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._validation import listing

_FOREHEAD = (("Fp1", "Fp2", "Fpz"), ("AF7", "AF8", "AF3", "AF4", "AFz"))  # the first that is there
_BLINK = 8.0  # SDs of the brain's signal that a blink spans; that signal itself spans about 4
_FALLS_OFF = 0.75  # of its size on the forehead: the most that a blink has on the median channel
_OFTEN = 0.25  # of the trials; rarer blinks cost little, since their samples are weighted down
_FEWEST = 2  # blinks
_BORROWED = 2.0  # trials: while there are few, the average counts in the regression too
_RIDGE = 1e-3


@dataclass(frozen=True)
class EyePattern:
    """What the eyes add to each channel."""

    forehead: list[int]  # the channels whose mean stands in for an EOG
    pattern: Array  # (courses, channels)

    def of(self, epoch: Array, eog: Array | None) -> Array | None:
        """Return what they add to an epoch, (time, channels)."""
        courses = _courses(epoch, eog, self.forehead)
        if courses is None or courses.shape[1] != len(self.pattern):
            return None
        return np.asarray(courses @ self.pattern)


class Eyes(Stateful):
    """The sums that the regression needs. An epoch is (time, channels), from its layout's lead."""

    _trials: Evidence[int]
    _blinks: Evidence[Array]  # (time,): how many have had their peak at each sample
    _are_frequent: Evidence[bool]  # once they have been, they are taken out to the session's end
    _sums: Evidence[Array | None]  # (time, courses + channels)
    _products: Evidence[Array | None]  # (courses, courses + channels)

    def __init__(self, layout: Layout, channels: Sequence[str], eog: Sequence[str]) -> None:
        self._forehead = [] if eog else _on_the_forehead(layout, channels)
        self._names = list(eog) or [channels[place] for place in self._forehead]
        self._layout = layout
        self._trials = 0
        self._blinks = np.zeros(layout.lead + layout.length, np.int64)
        self._are_frequent = False
        self._sums = None
        self._products = None

    @property
    def are_seen(self) -> bool:
        return bool(self._names)

    def add(self, epoch: Array, eog: Array | None, is_artefact: bool) -> None:
        """An artefact that is no blink would spoil the regression."""
        courses = _courses(epoch, eog, self._forehead)
        if courses is None or not self.are_seen:
            return
        both = np.hstack([courses, epoch], dtype=float)
        both -= both.mean(axis=0)
        peak = self._peak_of_a_blink(*np.hsplit(both, [courses.shape[1]]))
        if is_artefact and peak is None:
            return

        if self._sums is None or self._products is None or self._sums.shape != both.shape:
            self._sums = np.zeros(both.shape)
            self._products = np.zeros((courses.shape[1], both.shape[1]))
            self._trials = 0
        self._trials += 1
        self._sums += both
        self._products += both[:, : courses.shape[1]].T @ both
        if peak is not None:
            self._blinks[peak] += 1
        self._are_frequent |= bool(self._blinks.sum() >= max(_OFTEN * self._trials, _FEWEST))

    def pattern(self) -> EyePattern | None:
        """Return it if the eyes move in many trials."""
        if not self._are_frequent or self._sums is None or self._products is None:
            return None
        courses = len(self._products)
        of_the_average = self._sums[:, :courses].T @ self._sums / (self._trials + _BORROWED)
        among_them, with_channels = np.hsplit(self._products - of_the_average, [courses])
        ridge = (_RIDGE * np.trace(among_them) * (courses > 1) + 1e-60) * np.eye(courses)
        pattern = np.linalg.solve(among_them + ridge, with_channels)
        return EyePattern(self._forehead, pattern.astype(np.float32))

    def warning(self) -> str | None:
        share = self._blinks.sum() / max(self._trials, 1)
        if not self._are_frequent or share < _OFTEN / 2:
            return None
        usual = np.searchsorted(np.cumsum(self._blinks), self._blinks.sum() / 2)
        time = (self._layout.first - self._layout.lead + usual) / self._layout.rate
        return (
            f"the eyes blink or move in {min(share, 1):.0%} of the trials, around "
            f"{1000 * time:.0f} ms after the marker, as seen on {listing(self._names)}. That is "
            "taken out before the response is timed and realigned. The plain average still has it"
        )

    def _peak_of_a_blink(self, courses: Array, epoch: Array) -> int | None:
        """Return the sample at which the eyes move most, if far more than the brain's signal."""
        first = self._layout.lead + AR_ORDER
        steps = np.diff(courses[first:], axis=0, prepend=courses[first : first + 1])
        courses = np.cumsum(steps - middle(steps), axis=0)  # without a steady drift
        course = courses[:, np.ptp(courses, axis=0).argmax()]
        course = course - course.mean()
        epoch = epoch[first:] - epoch[first:].mean(axis=0)

        energy = course @ course + 1e-60
        pattern = course @ epoch / energy
        left = np.vecdot(epoch.T, epoch.T) - pattern**2 * energy
        behind = np.setdiff1d(np.flatnonzero(left > 0), self._forehead, assume_unique=True)
        if not len(behind) or (self._forehead and median(np.abs(pattern[behind])) > _FALLS_OFF):
            return None
        if np.ptp(course) < _BLINK * np.sqrt(median(left[behind]) / len(course)):
            return None
        return first + int(np.abs(course).argmax())


def _on_the_forehead(layout: Layout, channels: Sequence[str]) -> list[int]:
    """Return those channels, unless the user has named one of them for a peak."""
    for names in _FOREHEAD:
        places = [place for place in places_by_name(names, channels).tolist() if place >= 0]
        if places:
            return [] if any(named.channel in places for named in layout.peaks) else places
    return []


def _courses(epoch: Array, eog: Array | None, forehead: list[int]) -> Array | None:
    return epoch[:, forehead].mean(axis=1, keepdims=True) if forehead else eog
