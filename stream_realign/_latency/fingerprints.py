"""Recognising a recording that a calibration was made from.

A calibration fits the noise of its own trials, so they are no evidence of anything. No two trials
share their noise, so a few bits of it tell a trial from all others: whether the difference between
two neighbouring channels rises by more than expected at each sample. Gain, offset and reference
change none. A rhythm, which many trials share, is expected and so leaves no bits.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._channels import places_by_name
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.resampling import resample

IN_A_ROW = 4  # trials that are taken together, so that only every so many need be looked up
_ROWS = 16  # evenly spread over the trials that the calibration holds
_PAST = 0.1  # seconds from which the next sample is predicted
_MOST_PAST = 6  # samples
_SLOW = 20.0  # Hz: a rate that holds only what any usual low-pass filter leaves
_FEWEST_SAMPLES = 8
_CHANNELS = 7
_MOST_TRIALS = 8000  # of all the sessions behind a calibration
_SURE = 5.5  # SDs by which a trial is nearer to one fingerprint than to the usual one
_NEAR = 0.28  # and the share of that usual distance within which it lies


@dataclass(frozen=True)
class Fingerprints:
    """Those of some trials that have the same channels and times."""

    channels: list[str]
    start: float  # seconds from the marker to the first sample
    rate: float
    length: int  # in samples
    bits: Array  # (trials, bytes)

    @classmethod
    def of(cls, epochs: Array, channels: list[str], layout: Layout, rate: float) -> "Fingerprints":
        """Take a sample of (trials, time, channels), read at this `rate`."""
        columns = _spread(len(channels), _CHANNELS)
        step = layout.rate / rate
        length = int((layout.length - AR_ORDER - 1) / step) + 1
        firsts = _spread(max(len(epochs) - IN_A_ROW + 1, 1), _ROWS)
        rows = np.unique(np.minimum(firsts[:, None] + np.arange(IN_A_ROW), len(epochs) - 1))
        rises = [
            _rises(resample(epochs[row][:, columns], AR_ORDER, step, length), _past(rate))
            for row in rows
        ]
        return cls(
            channels=[channels[column] for column in columns],
            start=float(layout.times[AR_ORDER]),
            rate=rate,
            length=length,
            bits=np.packbits(rises, axis=1),
        )

    def hold(self, epoch: Array, channels: list[str], layout: Layout) -> bool:
        """Return whether an epoch, (time, channels), is one of these trials."""
        first = self.start * layout.rate - layout.first
        step = layout.rate / self.rate
        past = _past(self.rate)
        places, compared = _overlap(
            tuple(self.channels), tuple(channels), first, step, self.length, past, len(epoch)
        )
        rises = _rises(resample(epoch[:, places], first, step, self.length), past)

        differing = (self.bits ^ np.packbits(rises)) & np.packbits(compared)
        distances = np.bitwise_count(differing).sum(axis=1)
        usual = median(distances)
        by_chance = np.sqrt(np.count_nonzero(compared)) / 2
        return bool(distances.min() < min(usual - _SURE * by_chance, _NEAR * usual))


def fingerprints_of(epochs: Array, channels: list[str], layout: Layout) -> list[Fingerprints]:
    """Take them at the epochs' own rate, which gives more bits, and at one for filtered copies."""
    seconds = (layout.length - AR_ORDER) / layout.rate
    slow = [_SLOW] if layout.rate > _SLOW and seconds * _SLOW > _FEWEST_SAMPLES else []
    return [Fingerprints.of(epochs, channels, layout, rate) for rate in (layout.rate, *slow)]


def joined(parts: Iterable[Fingerprints]) -> list[Fingerprints]:
    """Return some sessions' fingerprints, with those of one setup together."""
    by_setup: dict[object, Fingerprints] = {}
    for part in parts:
        setup = tuple(part.channels), part.start, part.rate, part.length
        if setup in by_setup:
            bits = np.concatenate([by_setup[setup].bits, part.bits])
            once = np.sort(np.unique(bits, axis=0, return_index=True)[1])
            part = replace(part, bits=bits[once][-_MOST_TRIALS:])
        by_setup[setup] = part
    return list(by_setup.values())


@lru_cache(maxsize=64)
def _overlap(
    theirs: tuple[str, ...],
    todays: tuple[str, ...],
    first: float,
    step: float,
    length: int,
    past: int,
    rows: int,
) -> tuple[Array, Array]:
    """Return where a fingerprint's channels lie today, and which of its bits an epoch has too.

    The epoch has so many `rows`, and the fingerprint's samples lie `step` apart from the `first`.
    """
    places = places_by_name(theirs, todays)
    known = places >= 0
    shared = known[:-1] & known[1:] if len(known) > 1 else known
    positions = first + step * np.arange(length - 1 - past)
    inside = (positions >= 0) & (positions + step * (past + 1) <= rows - 1)
    return places, np.outer(inside, shared)


def _past(rate: float) -> int:
    return min(max(round(_PAST * rate), 2), _MOST_PAST)


def _spread(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _rises(samples: Array, past: int) -> Array:
    """Return where (time, channels) rise by more than some `past` samples predict.

    A single channel has no neighbour, and stands for itself.
    """
    bipolar = samples[:, 1:] - samples[:, :-1] if samples.shape[1] > 1 else samples
    steps = (bipolar[1:] - bipolar[:-1]).astype(float)
    lagged = np.array([steps[lag : len(steps) - past + lag].ravel() for lag in range(past + 1)])
    products = lagged[:-1] @ lagged.T
    ridge = (1e-9 * products[0, 0] + 1e-300) * np.eye(past)
    weights = np.linalg.solve(products[:, :-1] + ridge, products[:, -1])
    return np.asarray(lagged[-1] > weights @ lagged[:-1])
