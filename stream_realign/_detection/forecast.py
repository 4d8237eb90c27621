"""How well the detector will do, from the trials of its calibration.

Each trial is searched as the detector would search it, with every condition's filter, made without
that trial. Its true latency is not known, so a detection counts as a hit by the chance that the
latency lies near it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._detection.decision import LOOKS, Decider, Sought, threshold_for
from stream_realign._detection.matched_filter import matched_filters
from stream_realign._detection.rest import Stretch, rest_in, scale_at_rest
from stream_realign._signal.layout import Layout
from stream_realign._signal.posterior import FINE, fine_shifts
from stream_realign._signal.resampling import LOBES
from stream_realign._signal.shifts import quantiles
from stream_realign._signal.waveforms import aligned_sum
from stream_realign._signal.whitening import GROUPS, Whitener
from stream_realign.messages import Template

_FALSE_ALARMS = 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0  # a minute
_HIT = 0.15  # seconds from the response
_NEAR = 0.6  # seconds from the response, beyond which a detection is a false alarm
_LEVELS = (np.arange(40) + 0.5) / 40  # the quantiles that stand for a posterior
_FEWEST = 10  # trials
_READ_AHEAD = LOBES + 0.5  # samples by which the filters before the detector delay it


@dataclass(frozen=True)
class Timed:
    """One condition's trials. Shifts are samples."""

    stretches: list[Stretch]
    mass: Array  # (trials, fine shifts): each one's posterior
    weights: Array
    whitener: Whitener
    peak: float  # their mean latency, in seconds
    frozen: Template | None  # what the detector uses in place of these trials

    @cached_property
    def shifts(self) -> tuple[Array, Array]:
        """Each trial's mean shift, and some that it may have, (trials, levels). Their mean is 0."""
        posterior = np.maximum(self.mass, 0, dtype=float) + 1e-20
        posterior /= posterior.sum(axis=1, keepdims=True)
        grid = fine_shifts(posterior.shape[1] // (2 * FINE))
        means = posterior @ grid
        zero = np.average(means, weights=self.weights)
        return means - zero, quantiles(posterior, grid, _LEVELS).T - zero


class _Scored(NamedTuple):
    """What one of a condition's filters makes of all trials."""

    sought: list[Sought]  # by fold
    scores: list[list[Array]]  # by condition and trial
    noise_rate: float
    rest: float  # seconds


def forecast(
    conditions: Sequence[Timed], layout: Layout, asked: float | None
) -> list[Array | None]:
    """Return each condition's rows of detector.tsv, or None if too few of its trials had rest."""
    is_tested = [sum(len(s.approach) > 0 for s in each.stretches) >= _FEWEST for each in conditions]
    if not any(is_tested):
        return [None] * len(conditions)
    realigned = [one for each in conditions for one in _scored(each, conditions, layout, True)]
    unfrozen = [replace(each, frozen=None) for each in conditions]
    plain = [one for each in unfrozen for one in _scored(each, conditions, layout, False)]

    tables: list[Array | None] = []
    for own, trials in enumerate(conditions):
        rows = []
        for rate in sorted({*_FALSE_ALARMS, asked or 1.0}) if is_tested[own] else ():
            hits, spread, delay = _outcome(own, trials, realigned, rate, layout)
            plain_hits, plain_spread, plain_delay = _outcome(own, trials, plain, rate, layout)
            rows.append([rate, hits, spread, plain_hits, plain_spread, delay, plain_delay])
        tables.append(np.array(rows) if rows else None)
    return tables


def _scored(
    own: Timed, conditions: Sequence[Timed], layout: Layout, realign: bool
) -> list[_Scored]:
    """Return what the early and the whole filter of one condition make of all trials."""
    if frozen := own.frozen:
        folds = [[each] * GROUPS for each in Sought.of_template(frozen)]
        noise_rate = frozen.noise_rate or 0.0
        return [_Scored(each, _scores(each, conditions), noise_rate, frozen.rest) for each in folds]

    result = []
    for look in zip(*_held_out_filters(own, layout, realign), strict=True):
        sought = [each for each, _ in look]
        rate = float(np.mean([rate for _, rate in look]))
        scores = _scores(sought, conditions)
        rests = rest_in([each for of_condition in scores for each in of_condition], layout)
        scale = scale_at_rest(rests, rate, layout)
        scaled = _Scored(
            sought=[replace(each, expected=each.expected / scale) for each in sought],
            scores=[[each / scale for each in of_condition] for of_condition in scores],
            noise_rate=rate * layout.rate,
            rest=sum(map(len, rests)) / layout.rate,
        )
        result.append(scaled)
    return result


def _scores(by_fold: list[Sought], conditions: Sequence[Timed]) -> list[list[Array]]:
    """A trial's fold is its place among those of its condition."""
    return [
        [one.scores(by_fold[row % GROUPS].weights) for row, one in enumerate(each.stretches)]
        for each in conditions
    ]


def _held_out_filters(
    own: Timed, layout: Layout, realign: bool
) -> Iterator[list[tuple[Sought, float]]]:
    """Yield each fold's two filters, with their `Filter.rate`."""
    epochs = np.array([stretch.epoch for stretch in own.stretches])
    shifts = own.shifts[0] * realign
    extent = layout.extent
    anchor = (own.peak - layout.times[extent.start]) * layout.rate
    worth = own.weights.sum() / own.weights.max()
    for fold in range(GROUPS):
        weights = own.weights.copy()
        weights[fold::GROUPS] = 0
        weights = weights if weights.any() else own.weights
        mean = aligned_sum(epochs, shifts, weights / weights.sum(), extent.start, extent.stop)
        made = matched_filters(mean, weights, own.whitener)
        yield [(Sought.of(each.taps, each.last, mean, anchor, worth), each.rate) for each in made]


def _outcome(
    own: int, trials: Timed, scored: list[_Scored], false_alarms: float, layout: Layout
) -> tuple[float, float, float]:
    """Return the share of hits, the SD of their timing, and their median delay, in seconds."""
    wholes = scored[LOOKS - 1 :: LOOKS]
    each_own = [threshold_for(s.noise_rate, s.rest, false_alarms, len(wholes)) for s in wholes]
    thresholds = np.repeat(each_own, LOOKS)
    means, possible = trials.shifts
    responses = (trials.peak - layout.times[0]) * layout.rate + means
    tested = 0
    found = []  # a trial's row, and its detection's error and delay
    for row, response in enumerate(responses):
        columns = [each.scores[own][row] for each in scored]
        if not (count := min(map(len, columns))):
            continue
        tested += 1
        scores = np.transpose([column[-count:] for column in columns])
        sought = [each.sought[row % GROUPS] for each in scored]
        decisions = Decider().push(scores, layout.length - count, sought, thresholds)
        near = [each for each in decisions if abs(each.peak - response) < _NEAR * layout.rate]
        if named := [each for each in near if each.condition == own]:
            nearest = min(named, key=lambda each: abs(each.peak - response))
            found.append((row, nearest.peak - response, nearest.sample + _READ_AHEAD - response))
    if not found:
        return 0.0, math.nan, math.nan

    rows, errors, delays = np.transpose(found)
    errors = errors[:, None] - np.median(errors) + (means[:, None] - possible)[rows.astype(int)]
    is_hit = np.abs(errors) <= _HIT * layout.rate
    if not is_hit.any():
        return 0.0, math.nan, math.nan
    share = float(is_hit.mean(axis=1).sum()) / tested
    delay = float(np.median(delays[is_hit.any(axis=1)]))
    return share, float(errors[is_hit].std()) / layout.rate, delay / layout.rate
