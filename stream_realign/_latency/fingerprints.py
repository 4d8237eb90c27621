"""Recognising a recording that a calibration was made from.

A calibration fits the noise of its own trials, so they are no evidence of anything. No two trials
share their noise, so a few bits of it tell a trial from all others: whether the difference between
two neighbouring channels rises or falls at each sample. Gain, offset and reference change none.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._channels import places_by_name
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.resampling import resample

_TRIALS = 16  # of a session, evenly spread from its first on
_CHANNELS = 7
_MOST_TRIALS = 2000  # of all the sessions behind a calibration
_SURE = 5.5  # SDs by which a trial is nearer to one fingerprint than to the usual one
_NEAR = 0.4  # and the share of that usual distance within which it lies


@dataclass(frozen=True)
class Fingerprints:
    """Those of some trials that have the same channels and times."""

    channels: list[str]
    start: float  # seconds from the marker to the first sample
    rate: float
    length: int  # in samples
    bits: Array  # (trials, bytes)

    @classmethod
    def of(cls, epochs: Array, channels: list[str], layout: Layout) -> "Fingerprints":
        """Take a sample of (trials, time, channels)."""
        rows = _spread(len(epochs), _TRIALS)
        columns = _spread(len(channels), _CHANNELS)
        rises = _rises(epochs[rows][:, AR_ORDER:, columns])
        return cls(
            channels=[channels[column] for column in columns],
            start=float(layout.times[AR_ORDER]),
            rate=layout.rate,
            length=layout.length - AR_ORDER,
            bits=np.packbits(rises.reshape(len(rows), -1), axis=1),
        )

    def hold(self, epoch: Array, channels: list[str], layout: Layout) -> bool:
        """Return whether an epoch, (time, channels), is one of these trials."""
        first = self.start * layout.rate - layout.first
        step = layout.rate / self.rate
        places, compared = _overlap(
            tuple(self.channels), tuple(channels), first, step, self.length, len(epoch)
        )
        rises = _rises(resample(epoch[:, places], first, step, self.length))

        differing = (self.bits ^ np.packbits(rises)) & np.packbits(compared)
        distances = np.bitwise_count(differing).sum(axis=1)
        usual = median(distances)
        by_chance = np.sqrt(np.count_nonzero(compared)) / 2
        return bool(distances.min() < min(usual - _SURE * by_chance, _NEAR * usual))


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
    rows: int,
) -> tuple[Array, Array]:
    """Return where a fingerprint's channels lie today, and which of its bits an epoch has too.

    The epoch has so many `rows`, and the fingerprint's samples lie `step` apart from the `first`.
    """
    places = places_by_name(theirs, todays)
    known = places >= 0
    shared = known[:-1] & known[1:] if len(known) > 1 else known
    positions = first + step * np.arange(length - 1)
    inside = (positions >= 0) & (positions + step <= rows - 1)
    return places, np.outer(inside, shared)


def _spread(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _rises(samples: Array) -> Array:
    """Take (..., time, channels). A single channel has no neighbour, and stands for itself."""
    bipolar = samples[..., 1:] - samples[..., :-1] if samples.shape[-1] > 1 else samples
    return bipolar[..., 1:, :] > bipolar[..., :-1, :]
