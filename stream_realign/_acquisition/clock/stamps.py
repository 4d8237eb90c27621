"""Naming the ways in which time stamps go wrong, with the setting that mends each."""

import numpy as np

from stream_realign._arrays import Array

_UNITS = {"ms": 1e3, "us": 1e6}
_UNIX = 1e9  # LSL clocks count from the machine's start, and come nowhere near this
_APART = 600.0


class StampCheck:
    """Compares the first two seconds of a signal's stamps with its nominal rate."""

    def __init__(self, rate: float) -> None:
        self.problem: str | None = None  # with the signal's own stamps
        self.mismatch: str | None = None  # the latest between a marker and the signal
        self.agreed = False  # whether a marker has been found among the samples
        self._rate, self._wanted = rate, max(16, round(2 * rate))
        self._first: Array | None = np.zeros(0)

    def see(self, stamps: Array) -> None:
        if self._first is None:
            return
        self._first = np.concatenate([self._first, stamps[: self._wanted - len(self._first)]])
        if len(self._first) == self._wanted:
            pace = (self._first[-1] - self._first[0]) * self._rate / (self._wanted - 1)
            self._first = None
            for unit, factor in _UNITS.items():
                if 0.7 < pace / factor < 1.4:
                    self.problem = (
                        f"the signal's stamps count {unit}: set `signal.time_unit: {unit}`"
                    )


def describe_mismatch(marker: float, signal: float, agreed: bool = False) -> str | None:
    """Say why a marker's time is nowhere near the signal's, if it is not."""
    if abs(marker - signal) < _APART:
        return None
    for unit, factor in _UNITS.items():
        if abs(marker / factor - signal) < _APART or _UNIX < marker / factor < 10 * _UNIX:
            return f"the markers' stamps count {unit}: set `markers.time_unit: {unit}`"
    offset = f"in a recording, `markers.offset` (they are {signal - marker:.0f} s apart)"
    if (marker > _UNIX) != (signal > _UNIX):
        which = "markers" if marker > _UNIX else "signal"
        return f"the {which} stream alone is on Unix time: set `{which}.clock: unix` or, {offset}"
    side = "after" if marker > signal else "before"
    apart = f"the marker lies {abs(marker - signal):.0f} s {side} the signal"
    if agreed:
        return f"the time stamps have jumped: {apart}"
    return f"{apart}: if the two are on different clocks, set `markers.offset`"
