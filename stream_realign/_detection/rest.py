"""Scaling a matched filter by what its score does between the trials of its calibration.

The noise model is fitted to the trials too, and real ones differ from the template in more than
noise: a movement goes on, or comes twice. Such a model puts the threshold far too high.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._detection.matched_filter import Filter, bends, on_steps, peaks
from stream_realign._signal.lags import filtered
from stream_realign._signal.layout import Layout

MOST_ROWS = 60_000  # of the signal before the trials, as are the values
MOST_VALUES = 2_000_000
_HIGH = 0.05  # of the times that the score rises through zero: the peaks that set the scale
_FEWEST = 4  # such peaks
_ERROR = 0.3  # of the scale, over the root of their number: what is put down to chance


class Stretch(NamedTuple):
    """A trial, with the signal that led up to it. Where that is not known it is empty."""

    approach: Array
    epoch: Array

    def scores(self, weights: Array) -> Array:
        """Return the scores of weights for steps. The last filter ends with the epoch."""
        if not len(self.approach) or len(self.approach) + len(self.epoch) <= len(weights):
            return np.zeros(0, np.float32)
        return filtered(np.diff(np.vstack(self), axis=0), weights)


def latest_of(groups: Sequence[list[Stretch]]) -> list[Stretch]:
    """Return the latest stretches of several models' trials, no more than one model keeps."""
    by_age = [(age, s) for each in groups for age, s in enumerate(reversed(each))]
    taken = []
    rows = 0
    for _, stretch in sorted(by_age, key=lambda pair: pair[0]):
        rows += len(stretch.approach)
        if rows > MOST_ROWS or rows * stretch.epoch.shape[1] > MOST_VALUES:
            break
        taken.append(stretch)
    return taken


def rest_in(scores: Sequence[Array], layout: Layout) -> list[Array]:
    """Return those of each trial's scores whose filter ends before its windows begin."""
    rests = (each[: layout.extent.start - layout.length] for each in scores)
    return [rest for rest in rests if len(rest) > 2]


def scaled(modelled: Filter, stretches: Sequence[Stretch], layout: Layout) -> Filter:
    """Return a filter whose scale is that of the rest, as far as there is enough of it."""
    weights = on_steps(modelled.taps)[1:]
    scores = [stretch.scores(weights) for stretch in stretches]
    if not (rests := rest_in(scores, layout)):
        return modelled
    scale = scale_at_rest(rests, modelled.rate, layout)
    levels = [np.median(np.concatenate([*map(bends, each)])) for each in (rests, scores)]
    low, high = sorted(float(level) / scale for level in levels)
    taps = modelled.taps / np.float32(scale)
    return modelled._replace(taps=taps, roughness=(low, high), rest=sum(map(len, rests)))


def scale_at_rest(rests: Sequence[Array], rate: float, layout: Layout) -> float:
    """Return by how much the high peaks at rest exceed those that a `Filter.rate` promises."""
    reach = (layout.extent.stop - layout.extent.start) // 2
    found = [rest[peaks(rest, reach)] for rest in rests]
    highs = np.sort(np.concatenate([np.zeros(0), *found]))[::-1]
    crossings = rate * sum(map(len, rests))
    count = round(_HIGH * crossings)
    if not _FEWEST <= count <= len(highs):
        return 1.0
    promised = np.sqrt(2 * np.log(crossings / (np.arange(count) + 0.7)))
    excess = np.log(max(float(np.mean(highs[:count] / promised)), 0.05))
    return float(np.exp(excess**3 / (excess**2 + _ERROR**2 / count)))
