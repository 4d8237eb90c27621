"""From a trigger channel's values to events."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stream_realign._acquisition.markers import is_response
from stream_realign._arrays import Array
from stream_realign._validation import listing
from stream_realign.config import Markers

_AHEAD = 2  # samples after a change by which it is known whether the lines have settled
_ALTERNATIONS = 2  # of one code with another, after which the channel is taken to hold its codes


class Edge(NamedTuple):
    """An event. Both samples are counted from the channel's first."""

    known_at: int
    sample: int
    label: str


class Trigger:
    """Finds the moments at which a trigger channel takes a new code.

    The level that the channel starts at is its idle level, until it is seen at 0. Idle bits that
    stay set during a pulse are not part of the code. A value that is passed for one sample, while
    the lines switch from one code to the next, is none. Nor is what remains when one of two
    overlapping codes ends; those are counted in `falls`. Two codes that keep alternating are no
    overlap if `match` gives both a condition.
    """

    def __init__(self, markers: Markers, match: Callable[[str], object] = lambda _: None) -> None:
        self._match, self._is_response = match, is_response(markers)
        self.falls: Counter[str] = Counter()
        self._mask, self._consecutive = markers.mask or -1, markers.consecutive
        self._count, self._level = 0, math.nan  # of the values, and the last as it came
        # The last code that has been judged, those that have not, and the sample of each.
        self._codes = self._samples = np.zeros(0, np.int64)
        self._idle = self._code = self._since = self._lasted = 0  # `_lasted`: the code before
        self._switching: int | None = None  # the sample at which the lines began to
        self._overlapping, self._alternations = False, 0  # since the channel was last idle

    def edges(self, values: Array) -> list[Edge]:
        """Return the events that are known with these next values."""
        first, self._count = self._count, self._count + len(values)
        if not len(values) or (values[0] == self._level and (values == self._level).all()):
            return []
        finite = np.flatnonzero(np.abs(values) < 2.0**62)
        whole = values[finite] if values.dtype.kind in "iub" else np.rint(values[finite])
        found = self._judge(whole.astype(np.int64) & self._mask, first + finite)
        settled = len(self._codes) > _AHEAD and not np.ptp(self._codes)
        self._level = values[-1] if settled else math.nan
        return found

    def last_edges(self) -> list[Edge]:
        """Return the events among the last values, since no more will come."""
        return self._judge(np.repeat(self._codes[-1:], _AHEAD), np.full(_AHEAD, self._count - 1))

    def _judge(self, codes: Array, samples: Array) -> list[Edge]:
        if not codes.size:
            return []
        if not self._codes.size:
            self._idle = self._code = int(codes[0])
        codes, samples = np.r_[self._codes, codes], np.r_[self._samples, samples]
        self._codes, self._samples = codes[-_AHEAD - 1 :], samples[-_AHEAD - 1 :]
        found = []
        for i in (np.flatnonzero(np.diff(codes[:-_AHEAD])) + 1).tolist():
            sample = int(samples[i])
            if self._switching is None and self._is_passed(sample, *codes[i : i + 3].tolist()):
                self._switching = sample
                continue
            sample, self._switching = self._switching or sample, None
            if label := self._take(int(codes[i]), sample):
                found.append(Edge(int(samples[i + _AHEAD]), sample, label))
        return found

    def _is_passed(self, sample: int, value: int, following: int, then: int) -> bool:
        """Return whether each of the lines is either still as before, or already as after."""
        before = self._code
        if value in (following, self._idle, 0) or (value ^ before) & (value ^ following):
            return False
        long_before = before in (self._idle, 0) or sample - self._since > 1
        return long_before and (following in (self._idle, 0) or then == following)

    def _take(self, code: int, sample: int) -> str | None:
        before, lasted, earlier = self._code, sample - self._since, self._lasted
        self._code, self._since, self._lasted = code, sample, lasted
        if code in (0, self._idle):
            self._idle, self._overlapping, self._alternations = code, False, 0
            return None
        label = self._label(code)
        if before in (0, self._idle) or self._consecutive:
            return label
        if code & ~before:
            self._overlapping = not before & ~code
            self._alternations += _ALTERNATIONS * (not self._overlapping)
            return label
        if self._consecutive is None:
            if not self._overlapping or self._alternations >= _ALTERNATIONS:
                return label
            self._alternations += 2 * lasted >= earlier and bool(self._match(self._label(before)))
            if self._match(label) or self._is_response(label):
                self.falls[label] += 1
        return None

    def _label(self, code: int) -> str:
        """The idle bits are left out, unless the config asks for the code only with them."""
        whole = str(code)
        bare = str(code & ~self._idle) if code & self._idle == self._idle else whole
        return whole if self._match(bare) is None and self._match(whole) is not None else bare


def describe_falls(triggers: Iterable[Trigger]) -> str | None:
    """Say that codes which the config uses were not taken for events, if any were not."""
    falls = {k: n for trigger in triggers for k, n in dict(trigger.falls).items()}
    if not falls:
        return None
    return (
        f"the trigger fell to {listing(falls)} {sum(falls.values())} times as an overlapping code "
        "ended, which is no event. If those are events, set `markers.consecutive: true`; if "
        "not, `false`, or leave the other code's bits out with `markers.mask`"
    )
