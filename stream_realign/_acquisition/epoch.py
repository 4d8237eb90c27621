"""A marker's stretch of signal as an epoch on the estimators' time axis."""

from dataclasses import dataclass, field

import numpy as np

from stream_realign._acquisition.plan import shifted_span
from stream_realign._arrays import HUGE, Array, middle
from stream_realign._signal.artefacts import missing_channels
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.resampling import LOBES, resample
from stream_realign._signal.segment import SignalSegment

_LEVEL_FROM = 0.2  # seconds before the epoch from which its level is taken, up to the first window
_DONORS = 32


@dataclass(frozen=True)
class Epoch:
    """One trial's samples, (time, channels), with zeros in the channels that are `missing`."""

    samples: Array
    missing: Array  # (channels,): flat, or not finite somewhere in the window
    source: SignalSegment
    lead: Array  # the `Layout.lead` samples before them
    absent: int  # how many samples, from the lead's first on, only repeat the first real one
    level: Array  # (1, channels): what was subtracted from the samples
    _read_before: dict[int, Array] = field(default_factory=dict)  # by the layout's first sample

    @classmethod
    def of(cls, segment: SignalSegment, layout: Layout) -> "Epoch":
        low, high = shifted_span(layout)
        missing = missing_channels(segment.between(low, high).rows)
        levelled = round(_LEVEL_FROM * layout.rate)
        ahead = max(levelled, layout.lead)
        first = (layout.first - ahead) / layout.rate
        near = segment.between(first - LOBES / layout.rate, segment.end)
        near = _finite_around(near, missing, low, high)
        samples = _read(near, first, ahead + layout.length, layout.rate)
        start = ahead + layout.extent.start
        absent = min(max(round((near.start - first) * layout.rate), 0), start - 1)
        kept = ahead - layout.lead
        if layout.baseline:
            offset = samples[kept:][layout.baseline_rows].mean(axis=0, keepdims=True)
        else:
            offset = middle(samples[max(ahead - levelled, absent) : start])
        samples -= offset
        return cls(
            samples[ahead:], missing, segment, samples[kept:ahead], max(absent - kept, 0), offset
        )

    @property
    def whole(self) -> Array:
        """The lead, and then the samples."""
        return np.concatenate([self.lead, self.samples])

    def noise(self, layout: Layout, since_previous: float) -> Array:
        """Return the samples between the last epoch and this one."""
        samples = self._before(layout, since_previous, 0, AR_ORDER)
        return np.asarray(samples - samples.mean(axis=0)) if len(samples) else samples

    def approach(self, layout: Layout, since_any: float) -> Array:
        """Return the signal that a detector reads between the last epoch and this one.

        It continues into this epoch. It is empty unless the two leave room for the windows.
        """
        extent = layout.extent
        width = extent.stop - extent.start
        fewest = max(2 * width + 2 * AR_ORDER - extent.start, width)
        return np.asarray(self._before(layout, since_any, width + AR_ORDER, fewest) - self.level)

    def _before(self, layout: Layout, since_previous: float, overlap: int, fewest: int) -> Array:
        """Read up to this epoch, from `overlap` samples before the end of the last."""
        first, high = layout.first / layout.rate, shifted_span(layout)[1]
        earliest = high - since_previous - overlap / layout.rate
        if (first - earliest) * layout.rate <= fewest:
            return self.samples[:0]
        if (signal := self._read_before.get(layout.first)) is None:
            source = _finite_around(self.source, self.missing, first, first)
            count = max(int((first - source.start) * layout.rate), 0)
            signal = _read(source, first - count / layout.rate, count, layout.rate)
            self._read_before[layout.first] = signal
        count = int(min((first - earliest) * layout.rate, len(signal)))
        return signal[-count:] if count > fewest else self.samples[:0]


def _finite_around(
    segment: SignalSegment, missing: Array, low: float, high: float
) -> SignalSegment:
    """Zero the missing channels, and keep the finite rows on either side of `low` to `high`."""
    rows = np.where(missing, np.float32(0), segment.rows) if missing.any() else segment.rows
    first, stop = _finite_run(rows, segment.row(low), segment.row(high))
    return SignalSegment(rows[first:stop], segment.start + first / segment.rate, segment.rate)


def _read(segment: SignalSegment, first: float, count: int, rate: float) -> Array:
    if not len(segment.rows):
        return np.zeros((count, segment.rows.shape[1]), np.float32)
    position = (first - segment.start) * segment.rate
    return resample(segment.rows, position, segment.rate / rate, count, segment.rows[-1])


def _finite_run(rows: Array, low: int, high: int) -> tuple[int, int]:
    """Return the row after the last broken one up to `low`, and the next broken past `high`."""
    if rows.min() > -HUGE and rows.max() < HUGE:
        return 0, len(rows)
    broken = np.flatnonzero(~(np.abs(rows) < HUGE).all(axis=1))
    return broken[broken <= low].max(initial=-1) + 1, broken[broken > high].min(initial=len(rows))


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
