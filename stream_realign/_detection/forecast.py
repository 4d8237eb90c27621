"""How well a detector will do, from the trials of its calibration.

Each trial is searched by a filter that was made without it, at the threshold that `detect` would
set. Its true latency is not known, so a detection counts as a hit by the chance that the latency
lies near it.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._detection.matched_filter import Filter, matched_filter, on_steps, threshold_for
from stream_realign._detection.picker import Lobes, Picker, side_lobes
from stream_realign._detection.rest import Stretches
from stream_realign._signal.layout import Layout
from stream_realign._signal.posterior import FINE, fine_shifts
from stream_realign._signal.shifts import quantiles
from stream_realign._signal.waveforms import aligned_sum
from stream_realign._signal.whitening import GROUPS, Whitener

_FALSE_ALARMS = 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0  # a minute
_HIT = 0.15  # seconds from the response
_LEVELS = (np.arange(40) + 0.5) / 40  # the quantiles that stand for a posterior
_FEWEST = 10  # trials


class Timed:
    """Trials, from the `mass` of each one's posterior over the fine shifts. Shifts are samples."""

    def __init__(self, signal: Stretches, mass: Array, weights: Array) -> None:
        posterior = np.maximum(mass, 0, dtype=float) + 1e-20
        posterior /= posterior.sum(axis=1, keepdims=True)
        grid = fine_shifts(mass.shape[1] // (2 * FINE))
        self.signal, self.weights = signal, weights  # 0 for a trial of another condition
        self.shifts, self.possible = posterior @ grid, quantiles(posterior, grid, _LEVELS).T


class _Searched(NamedTuple):
    scores: Array
    rate: float
    lobes: Lobes


def forecast(
    trials: Timed, whitener: Whitener, layout: Layout, fixed: Filter | None
) -> Array | None:
    """Return rows of false alarms, hits and timing SD, and the last two for the plain average.

    A `fixed` filter takes the place of the realigned ones. With no rest, return None.
    """
    tested = [len(approach) > 0 for approach in trials.signal.approaches] & (trials.weights > 0)
    if np.count_nonzero(tested) < _FEWEST:
        return None
    columns = [np.array(_FALSE_ALARMS)[:, None]]
    for shifts, given in ((trials.shifts, fixed), (0 * trials.shifts, None)):
        searched = _searched(trials, shifts, whitener, given)
        rows = [_hits(trials, searched, rate, layout) for rate in _FALSE_ALARMS]
        columns.append(np.array(rows))
    return np.hstack(columns)


def _searched(
    trials: Timed, shifts: Array, whitener: Whitener, fixed: Filter | None
) -> dict[int, _Searched]:
    signal, found = trials.signal, {}
    own, extent = np.flatnonzero(trials.weights), signal.extent
    shifts = shifts - np.average(shifts, weights=trials.weights)
    for fold in range(GROUPS):
        weights = trials.weights.copy()
        weights[own[fold::GROUPS]] = 0
        mean = aligned_sum(
            signal.epochs, shifts, weights / weights.sum(), extent.start, extent.stop
        )
        taps, rate, _ = fixed or matched_filter(mean, weights, whitener)
        lobes = side_lobes(on_steps(taps), mean, len(taps) - len(mean))
        for row, scores in signal.scores(taps, own[fold::GROUPS]).items():
            found[row] = _Searched(scores, rate, lobes)
    if fixed or not found:
        return found
    rate = float(np.mean([each.rate for each in found.values()]))
    scale = signal.scale([each.scores for each in found.values()], rate)
    return {
        row: _Searched(scores / scale, rate, [(lead, height / scale) for lead, height in lobes])
        for row, (scores, _, lobes) in found.items()
    }


def _hits(
    trials: Timed, searched: dict[int, _Searched], false_alarms: float, layout: Layout
) -> tuple[float, float]:
    """Return the share of hits, and the SD of their timing in seconds."""
    extent, near = trials.signal.extent, _HIT * layout.rate
    hold, by_trial = (extent.stop - extent.start) // 2, {}
    for row, (scores, rate, lobes) in searched.items():
        threshold, picker = threshold_for(rate * layout.rate * 60, false_alarms), Picker()
        found = [*picker.push(scores, 0, threshold, lobes, hold), *picker.due(math.inf, hold)]
        unshifted = len(scores) - 1 - (layout.length - extent.stop)
        if found:
            by_trial[row] = np.array([p.sample for p in found]) - unshifted - trials.shifts[row]
    if not by_trial:
        return 0.0, math.nan
    offset = np.median([errors[np.abs(errors).argmin()] for errors in by_trial.values()])
    errors = np.array([e[np.abs(e - offset).argmin()] - offset for e in by_trial.values()])
    possible = errors[:, None] + (trials.shifts[:, None] - trials.possible)[list(by_trial)]
    hits = np.abs(possible) <= near
    spread = float(possible[hits].std()) / layout.rate if hits.any() else math.nan
    return float(hits.mean(axis=1).sum()) / len(searched), spread
