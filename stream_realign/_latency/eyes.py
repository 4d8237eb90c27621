"""Blinks and eye movements, as a part of the trial whose time course is known.

The EOG gives that course, or else the mean of the channels on the forehead. Its pattern on the
scalp is found by regression, from how the trials with a blink differ from their average, since the
average holds the brain's response too (Gratton, Coles and Donchin, 1983).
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
_SMALL_BLINK = 6.5  # one that is taken out too, once there have been larger ones
_FALLS_OFF = 0.75  # of its size on the forehead: the most that a blink has on the median channel
_RECENT = 12  # trials
_OFTEN = 0.25  # of the trials; rarer blinks cost little, since their samples are weighted down
_WORTH_A_WORD = 0.1  # of the trials
_BORROWED = 2.0  # trials: while there are few, the average counts in the regression too
_RIDGE = 1e-3


@dataclass(frozen=True)
class EyePattern:
    """What the eyes add to each channel."""

    forehead: list[int]  # the channels whose mean stands in for an EOG
    pattern: Array  # (courses, channels)
    in_every_trial: bool  # if not, only where there is a blink: the courses hold brain signal too

    def of(self, epoch: Array, eog: Array | None) -> Array | None:
        """Return what they add to an epoch, (time, channels), if anything."""
        courses = _courses(epoch, eog, self.forehead)
        if courses is None or courses.shape[1] != len(self.pattern):
            return None
        if self.in_every_trial or _blink(courses, epoch, self.forehead)[0] > _SMALL_BLINK:
            return np.asarray(courses @ self.pattern)
        return None


class Eyes(Stateful):
    """The sums that the regression needs. An epoch is (time, channels), from its layout's lead."""

    _trials: Evidence[int]
    _peaks: Evidence[Array]  # (time,): how many blinks have had their peak at each sample
    _recent: Evidence[list[bool]]  # whether each of the latest trials had one
    _have_been_frequent: Evidence[bool]
    _sums: Evidence[Array]  # (time, courses + channels), of the trials with a blink
    _products: Evidence[Array]  # (courses, courses + channels)

    def __init__(self, layout: Layout, channels: Sequence[str], eog: Sequence[str]) -> None:
        self._forehead = [] if eog else _on_the_forehead(layout, channels)
        self._names = list(eog) or [channels[place] for place in self._forehead]
        self._layout = layout
        courses = len(eog) or int(bool(self._forehead))
        self._shape = courses, courses + len(channels) * bool(courses)
        self._begin()

    def _begin(self) -> None:
        length = self._layout.lead + self._layout.length
        self._trials = 0
        self._peaks = np.zeros(length, np.int64)
        self._recent = []
        self._have_been_frequent = False
        self._sums = np.zeros((length, self._shape[1]))
        self._products = np.zeros(self._shape)

    def after_loading(self, same_session: bool) -> None:
        if self._products.shape != self._shape:  # the session goes on with another EOG
            self._begin()

    @property
    def are_seen(self) -> bool:
        return bool(self._names)

    def add(self, epoch: Array, eog: Array | None) -> bool:
        """Return whether a trial has a blink."""
        courses = _courses(epoch, eog, self._forehead)
        if courses is None or courses.shape[1] != self._shape[0]:
            return False
        first = self._layout.lead + AR_ORDER
        size, peak = _blink(courses[first:], epoch[first:], self._forehead)
        blinks = size > _BLINK
        self._trials += 1
        self._recent = [*self._recent, blinks][-_RECENT:]
        self._have_been_frequent |= self._are_frequent_now
        if blinks:
            both = np.hstack([courses, epoch], dtype=float)
            both -= both.mean(axis=0)
            self._peaks[first + peak] += 1
            self._sums += both
            self._products += both[:, : courses.shape[1]].T @ both
        return blinks

    def pattern(self) -> EyePattern | None:
        """Return it if the eyes have moved in many trials."""
        if not self._have_been_frequent:
            return None
        courses = len(self._products)
        of_the_average = self._sums[:, :courses].T @ self._sums / (self._peaks.sum() + _BORROWED)
        among_them, with_channels = np.hsplit(self._products - of_the_average, [courses])
        ridge = (_RIDGE * np.trace(among_them) * (courses > 1) + 1e-60) * np.eye(courses)
        pattern = np.linalg.solve(among_them + ridge, with_channels).astype(np.float32)
        return EyePattern(self._forehead, pattern, not self._forehead and self._share >= _OFTEN)

    def warning(self) -> str | None:
        if not (
            self._are_frequent_now or (self._have_been_frequent and self._share > _WORTH_A_WORD)
        ):
            return None
        usual = np.searchsorted(np.cumsum(self._peaks), self._peaks.sum() / 2)
        time = (self._layout.first - self._layout.lead + usual) / self._layout.rate
        return (
            f"the eyes blink or move in {self._share:.0%} of the trials, around "
            f"{1000 * time:.0f} ms after the marker, as seen on {listing(self._names)}. That is "
            "taken out before the response is timed and realigned. The plain average still has it"
        )

    @property
    def _share(self) -> float:
        return int(self._peaks.sum()) / max(self._trials, 1)

    @property
    def _are_frequent_now(self) -> bool:
        return sum(self._recent) >= _OFTEN * _RECENT


def _blink(courses: Array, epoch: Array, forehead: list[int]) -> tuple[float, int]:
    """Return how far the eyes move, in SDs of the brain's signal, and the sample where they do."""
    steps = np.diff(courses, axis=0, prepend=courses[:1]).astype(float)
    without_drift = np.cumsum(steps - middle(steps), axis=0)
    course = without_drift[:, np.ptp(without_drift, axis=0).argmax()]
    course = course - course.mean()
    epoch = epoch - epoch.mean(axis=0, dtype=float)

    energy = course @ course + 1e-60
    pattern = course @ epoch / energy
    left = np.vecdot(epoch.T, epoch.T) - pattern**2 * energy
    behind = left > 0
    behind[forehead] = False
    if not behind.any() or (forehead and median(np.abs(pattern[behind])) > _FALLS_OFF):
        return 0.0, 0
    size = np.ptp(course) / np.sqrt(median(left[behind]) / len(course))
    return float(size), int(np.abs(course).argmax())


def _on_the_forehead(layout: Layout, channels: Sequence[str]) -> list[int]:
    """Return those channels, unless the user has named one of them for a peak."""
    for names in _FOREHEAD:
        places = [place for place in places_by_name(names, channels).tolist() if place >= 0]
        if places:
            return [] if any(named.channel in places for named in layout.peaks) else places
    return []


def _courses(epoch: Array, eog: Array | None, forehead: list[int]) -> Array | None:
    return epoch[:, forehead].mean(axis=1, keepdims=True) if forehead else eog
