"""Where the components lie in an epoch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign.config import Component

AR_ORDER = 8  # samples before the earliest shifted window: the history that whitening needs
_BASE_RATE = 64.0
_SAMPLES_PER_WINDOW = 24
_MAX_SAMPLES = 400
_BASELINE = 0.2  # seconds


class Named(NamedTuple):
    """Which peak the user means."""

    sign: int = 0  # 0 for the largest of either polarity
    channel: int | None = None


@dataclass(frozen=True)
class ComponentWindow:
    """A component's window, `epoch[start:stop]`, which may move `max_lag` samples either way."""

    name: str
    start: int
    stop: int
    max_lag: int

    @property
    def width(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class Layout:
    """The time axis of an epoch: sample `i` lies `(first + i) / rate` seconds after the marker."""

    rate: float
    first: int
    length: int
    windows: tuple[ComponentWindow, ...]
    units: tuple[str, ...] = ()  # each channel's, if they differ
    baseline: tuple[int, int] | None = None  # `align.baseline`: its first sample and its last
    peaks: tuple[Named, ...] = field(default=(), compare=False)  # of the config's components

    @property
    def times(self) -> Array:
        return (self.first + np.arange(self.length)) / self.rate

    @property
    def extent(self) -> slice:
        """The samples from the first window's start to the last one's end."""
        return slice(min(s.start for s in self.windows), max(s.stop for s in self.windows))

    @property
    def spans(self) -> dict[str, tuple[float, float]]:
        """The times of each window's first and last sample."""
        times = self.times
        return {w.name: (float(times[w.start]), float(times[w.stop - 1])) for w in self.windows}

    def named(self, k: int) -> Named:
        """Return the peak that is meant in a window. Discovered ones take the range's."""
        return self.peaks[min(k, len(self.peaks) - 1)] if self.peaks else Named()

    def with_windows(self, windows: tuple[ComponentWindow, ...]) -> "Layout":
        return replace(self, windows=windows)

    def extended(self, earlier: int) -> "Layout":
        """Return the same windows in epochs that begin so many samples earlier."""
        windows = tuple(
            replace(each, start=each.start + earlier, stop=each.stop + earlier)
            for each in self.windows
        )
        return replace(
            self, first=self.first - earlier, length=self.length + earlier, windows=windows
        )

    def with_units(self, units: Sequence[str]) -> "Layout":
        return replace(self, units=tuple(units) if len(set(units)) > 1 else ())

    def balance(self, epochs: Array) -> Array:
        """Return the channels' gains that make those of every unit as large as the first's."""
        gains, units = np.ones(epochs.shape[2], np.float32), np.array(self.units)
        if self.units:
            spreads = np.median(epochs[-30:].std(axis=1, dtype=float), axis=0)
            sizes = {unit: np.median(spreads[units == unit]) or 1.0 for unit in self.units}
            gains[:] = [sizes[self.units[0]] / sizes[unit] for unit in self.units]
        return gains

    @property
    def lead(self) -> int:
        """How many samples before the first complete the baseline before the marker."""
        baseline = min(round(_BASELINE * self.rate), self.length)
        usual = min(max(self.first + baseline, 0), _MAX_SAMPLES)
        return max(usual, self.first - self.baseline[0]) if self.baseline else usual

    @property
    def baseline_rows(self) -> slice:
        """The baseline in an epoch with its lead. By default, all before marker and windows."""
        marker = self.lead - self.first
        if self.baseline:
            return slice(marker + self.baseline[0], marker + self.baseline[1] + 1)
        windows = self.lead + self.extent.start
        return slice(0, marker if 0 < marker < windows else windows)


def working_rate(components: Mapping[str, Component], signal_rate: float) -> float:
    """Return 64 Hz, more for short windows, less for long epochs, at most the signal's rate."""
    shortest = min(c.window[1] - c.window[0] for c in components.values())
    start = min(c.window[0] - c.max_shift for c in components.values())
    end = max(c.window[1] + c.max_shift for c in components.values())
    wanted = max(_BASE_RATE, math.ceil(_SAMPLES_PER_WINDOW / shortest))
    return min(wanted, _MAX_SAMPLES / (end - start), signal_rate)


def make_layout(components: Mapping[str, Component], rate: float) -> Layout:
    """Lay out epochs at `rate` that hold every window at every shift."""
    placed = []
    for name, component in components.items():
        start = round(component.window[0] * rate)
        stop = max(round(component.window[1] * rate), start + 1) + 1
        max_lag = max(round(component.max_shift * rate), int(component.max_shift > 0))
        placed.append(ComponentWindow(name, start, stop, max_lag))
    first = min(s.start - s.max_lag for s in placed) - AR_ORDER
    end = max(s.stop + s.max_lag for s in placed)
    windows = tuple(replace(s, start=s.start - first, stop=s.stop - first) for s in placed)
    return Layout(rate, first, end - first, windows)
