"""From a cut stretch to an epoch on the estimators' time axis, and the noise before it."""

from dataclasses import dataclass

import numpy as np

from stream_realign._algorithms.align.layout import Layout
from stream_realign._algorithms.align.resampling import LOBES, resample
from stream_realign._arrays import Array
from stream_realign._engine.plan import shifted_span
from stream_realign._engine.tracks import Stretch

_LEVEL_FROM = 0.2  # seconds before the epoch from which its level is taken, up to the first window
_DONORS = 32


@dataclass(frozen=True)
class Epoch:
    """One trial's samples, (time, channels), with zeros in the channels that are `missing`."""

    samples: Array
    missing: Array  # (channels,): flat, or not finite somewhere in the window
    source: Stretch

    @classmethod
    def of(cls, stretch: Stretch, layout: Layout) -> "Epoch":
        low, high = shifted_span(layout)
        core = stretch.between(low, high).rows
        with np.errstate(invalid="ignore", over="ignore"):
            size = core.max(axis=0) - core.min(axis=0)
        missing = ~((size > 0) & (size < 1e15))
        ahead = round(_LEVEL_FROM * layout.rate)
        first = (layout.first - ahead) / layout.rate
        near = stretch.between(first - LOBES / layout.rate, stretch.end)
        samples = _read(
            _finite_around(near, missing, low, high), first, ahead + layout.length, layout.rate
        )
        return cls(without_level(samples, ahead + layout.extent.start)[ahead:], missing, stretch)

    def noise(self, layout: Layout, since_previous: float) -> tuple[Array, Array]:
        """Return the samples since the last epoch, and an event-free epoch or else zeros."""
        first, high = layout.first / layout.rate, shifted_span(layout)[1]
        source = _finite_around(self.source, self.missing, first, first)
        free = layout.times[layout.extent][-1] - since_previous  # where the last response ended
        count = int((first - max(source.start, free)) * layout.rate)
        if count < 1:
            return self.samples[:0], np.zeros_like(self.samples)
        samples = _read(source, first - count / layout.rate, count, layout.rate)
        between = samples[
            -max(1, int((first - max(source.start, high - since_previous)) * layout.rate)) :
        ]
        quiet = np.zeros_like(self.samples)
        if count >= layout.length:
            ahead = min(round(_LEVEL_FROM * layout.rate), count - layout.length)
            quiet = without_level(samples[-layout.length - ahead :], ahead + layout.extent.start)[
                ahead:
            ]
        return between - between.mean(axis=0), quiet


def without_level(samples: Array, before: int) -> Array:
    """Subtract from (..., time, channels) the median of its first samples."""
    ordered = np.sort(samples[..., :before, :], axis=-2)
    level = (ordered[..., (before - 1) // 2, :] + ordered[..., before // 2, :]) / 2
    return np.asarray(samples - level[..., None, :])


def _finite_around(stretch: Stretch, missing: Array, low: float, high: float) -> Stretch:
    """Zero the missing channels, and keep the finite rows on either side of `low` to `high`."""
    rows = np.where(missing, np.float32(0), stretch.rows) if missing.any() else stretch.rows
    bad = np.flatnonzero(~(np.abs(rows).max(axis=1) < 1e15))
    first = bad[bad <= stretch.row(low)].max(initial=-1) + 1
    stop = bad[bad > stretch.row(high)].min(initial=len(rows))
    return Stretch(rows[first:stop], stretch.start + first / stretch.rate, stretch.rate)


def _read(stretch: Stretch, first: float, count: int, rate: float) -> Array:
    if not len(stretch.rows):
        return np.zeros((count, stretch.rows.shape[1]), np.float32)
    rows = stretch.rows - stretch.rows[-1]  # float32 keeps more of the signal without its offset
    return resample(rows, (first - stretch.start) * stretch.rate, stretch.rate / rate, count)


def repair_matrix(known: Array, missing: Array) -> tuple[Array, Array]:
    """Return donor channels, and the matrix that predicts the missing ones from them.

    Whitening cancels what channels share, so a channel of zeros among live neighbours would look
    like a huge signal. `known` is earlier epochs, (trials, time, channels).
    """
    samples = known.reshape(-1, known.shape[2]).astype(np.float64)
    scale = np.sqrt(np.square(samples).mean(axis=0)) + 1e-300
    samples /= scale
    likeness = np.abs(samples.T @ samples[:, missing]).max(axis=1)
    donors = np.flatnonzero(~missing)
    donors = donors[np.argsort(-likeness[donors], kind="stable")[:_DONORS]]
    gram = samples[:, donors].T @ samples[:, donors] + 1e-3 * len(samples) * np.eye(len(donors))
    weights = np.linalg.solve(gram, samples[:, donors].T @ samples[:, missing])
    return donors, (weights * scale[missing] / np.maximum(scale[donors, None], 1e-30)).astype(
        np.float32
    )
