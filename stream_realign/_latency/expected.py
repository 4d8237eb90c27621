"""What an earlier calibration expects of a condition, in a form for any cap, rate and unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._arrays import Array
from stream_realign._channels import common_channels, places_by_name
from stream_realign._core.state import Calibration, Stateful
from stream_realign._signal.artefacts import step_sizes
from stream_realign._signal.layout import Layout
from stream_realign._signal.resampling import resample

_MOST_WORTH = 100  # trials: people and days differ, however many were averaged
_ENDS = 12  # the first and last such part of an epoch set its trend


@dataclass(frozen=True)
class Expected:
    """An average, and no stretch of anyone's signal."""

    channels: list[str]
    waveform: Array  # (time, channels), in each channel's `step_sizes`, without level or trend
    start: float  # seconds from the marker to its first sample
    rate: float
    jitter: float  # seconds: the SD of a trial's latency about the waveform's
    trials: int

    @classmethod
    def of(
        cls,
        average: Array,
        epochs: Array,
        channels: list[str],
        times: Array,
        jitter: float,
        trials: int,
    ) -> "Expected":
        """Take an average, (time, channels), with some `epochs` that show the channels' noise."""
        sizes, ends = step_sizes(epochs), max(len(average) // _ENDS, 1)
        first, last = average[:ends].mean(axis=0), average[-ends:].mean(axis=0)
        along = (np.arange(len(average))[:, None] - (ends - 1) / 2) / (len(average) - ends)
        waveform = (average - first - along * (last - first))[:, sizes > 0] / sizes[sizes > 0]
        alive, rate = np.array(channels)[sizes > 0].tolist(), (len(times) - 1) / np.ptp(times)
        return cls(alive, waveform.astype(np.float32), float(times[0]), float(rate), jitter, trials)

    @property
    def worth(self) -> int:
        return min(self.trials, _MOST_WORTH)

    def read(self, start: float, rate: float, count: int) -> Array:
        """Return the waveform on another time axis. It is 0 beyond its ends."""
        padded = np.pad(self.waveform, ((1, 1), (0, 0)))
        return resample(padded, 1 + (start - self.start) * self.rate, self.rate / rate, count)

    def on(self, channels: list[str], layout: Layout, epochs: Array) -> Array:
        """Return it for a signal with these `epochs`. A channel that it lacks is predicted."""
        places, sizes = places_by_name(channels, self.channels), step_sizes(epochs)
        waveform = self.read(layout.first / layout.rate, layout.rate, layout.length)[:, places]
        waveform *= sizes * (places >= 0)
        if (places < 0).any() and (places >= 0).any():
            steps = np.diff(epochs[-30:], axis=1)
            donors, matrix = repair_matrix(steps, places < 0)
            waveform[:, places < 0] = waveform[:, donors] @ matrix
        return waveform


class Lent(Stateful):
    """What one calibration passes on to another, by condition."""

    conditions: Calibration[dict[str, Expected]]

    def __init__(self) -> None:
        self.conditions = {}


def stacked(parts: Sequence[Expected]) -> tuple[list[str], Array]:
    """Return the channels that half of the parts have, and the waveforms on the first's time axis.

    They are (parts, time, channels), with NaN where a part lacks a channel.
    """
    first, (channels, places) = parts[0], common_channels([part.channels for part in parts])
    waveforms = [
        np.where(at >= 0, part.read(first.start, first.rate, len(first.waveform))[:, at], np.nan)
        for part, at in zip(parts, places, strict=True)
    ]
    return channels, np.array(waveforms)


def merged(parts: Sequence[Expected], weights: Array | None = None) -> Expected:
    """Return the weighted mean of some waveforms. By default, each counts by its trials."""
    if len(parts) == 1:
        return parts[0]
    trials = np.array([part.trials for part in parts])
    shares = trials if weights is None else weights
    channels, waveforms = stacked(parts)
    known = shares[:, None, None] * np.isfinite(waveforms)
    mean = (np.nan_to_num(waveforms) * known).sum(axis=0) / (known.sum(axis=0) + 1e-12)
    jitter = float(np.average([part.jitter for part in parts], weights=shares))
    total = int(trials[shares > 0].sum())
    return Expected(channels, mean.astype("f"), parts[0].start, parts[0].rate, jitter, total)
