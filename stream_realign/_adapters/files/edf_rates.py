"""EDF, BDF and GDF files whose channels have different sampling rates.

MNE brings every channel to the highest rate, and does that wrongly when it reads a file in blocks.
So the channels of each rate are read apart from the others, and resampled here.
"""

from collections.abc import Collection, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from stream_realign._arrays import Array


class Part(NamedTuple):
    """The channels that have one rate."""

    columns: list[int]  # their places among all the channels
    samples: Array  # (time, channels)
    rate: float


def columns_by_rate(raw: Any) -> list[list[int]]:
    """Return the channels of a `Raw`, with those of one rate together."""
    header = raw._raw_extras[0]  # MNE has no public way to ask for a channel's own rate
    if "n_samps" not in header:
        return [list(range(len(raw.ch_names)))]
    per_record = header["n_samps"][header["sel"]]
    return [np.flatnonzero(per_record == count).tolist() for count in np.unique(per_record)]


def at_one_rate(
    parts: Sequence[Part], in_use: Collection[int], triggers: Collection[int]
) -> tuple[Array, float]:
    """Return all channels, (time, channels), at the highest rate among those `in_use`.

    A trigger's codes are repeated, since a filter would make other codes of them.
    """
    leading = max(
        (part for part in parts if set(part.columns) & {*in_use, *triggers}),
        key=lambda part: part.rate,
    )
    length = len(leading.samples)
    width = sum(len(part.columns) for part in parts)
    samples = np.empty((length, width), np.result_type(*(part.samples for part in parts)))
    for part in parts:
        ratio = Fraction(length, len(part.samples))
        for column, values in zip(part.columns, part.samples.T, strict=True):
            if column in triggers or ratio == 1:
                rows = np.arange(length) * ratio.denominator // ratio.numerator
                samples[:, column] = values[rows]
            else:
                samples[:, column] = _resampled(values, ratio)
    return samples, leading.rate


def _resampled(values: Array, ratio: Fraction) -> Array:
    level = values.mean()  # the filter would turn an offset into a ripple
    centred = values - level
    return level + signal.resample_poly(centred, ratio.numerator, ratio.denominator, padtype="edge")
