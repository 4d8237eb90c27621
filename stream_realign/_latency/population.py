"""What all the trials so far say of each condition: its mean latency, its jitter, and contrasts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stream_realign._arrays import Z_90, Array
from stream_realign._latency.peaks import Named, main_peaks
from stream_realign._latency.spread import Interval, difference, true_spread
from stream_realign._latency.verdict import unexplained_variance
from stream_realign._signal.posterior import FINE
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Trials
from stream_realign.messages import Contrast

_DRAWS = 100
_FEWEST = 3  # trials of a condition
_FIELDS = ("peak", "peak_interval", "jitter", "jitter_interval")


class Sample(NamedTuple):
    """Trials as the reference estimator sees them, with shifts in samples from its template."""

    conditions: Array  # (trials,)
    shifts: Array  # (trials, components)
    likelihoods: list[Array]  # for each component, (trials, steps)

    @classmethod
    def fitted(cls, reference: Bayes, trials: Trials) -> "Sample":
        likelihoods = [component.likelihood for component in reference.components]
        return cls(trials._conditions, reference.fitted.shifts, likelihoods)


@dataclass(frozen=True)
class Population:
    """Times are seconds."""

    anchors: Array  # (components,): the latency of a trial at the reference's shift `zero`
    fields: dict[str, dict[str, Any]]  # for each condition, its `_FIELDS` of `quality`
    contrasts: list[Contrast]


def describe_population(
    reference: Bayes,
    trials: Trials,
    sample: Sample,
    named: list[Named],
    names: list[str],
    pairs: list[tuple[str, str]],
    p_value: float,
    zero: Array | float,
) -> Population:
    """Describe a `sample` that ends with the `trials` to which the reference is fitted.

    Unless the test's `p_value` shows jitter, its interval reaches down to 0: a rhythm or a
    neighbour's response fits at many shifts, which the likelihoods alone take for jitter.
    """
    layout, count, fitted = reference.layout, len(sample.shifts), len(trials.epochs)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, fitted))
    peaks = main_peaks(reference, trials, named, signs)
    anchors, redrawn = peaks[0], peaks[1:]
    mean = sample.shifts.mean(axis=0)
    # With two peaks of similar size, the interval reaches towards the other one.
    anchor_error = np.abs(np.quantile(redrawn - anchors, [0.05, 0.95], axis=0))
    # The mean shift is less certain than the estimates' scatter says, since they are shrunk.
    shown = sample.shifts.var(axis=0)
    whole = shown + unexplained_variance(reference.fitted, trials.weights)
    variances = whole / np.maximum(shown / whole, 0.5) / count / layout.rate**2
    rows = {name: sample.conditions == number for number, name in enumerate(names)}
    enough = {name for name in names if rows[name].sum() >= _FEWEST}
    fields: dict[str, dict[str, Any]] = {name: {key: {} for key in _FIELDS} for name in names}
    contrasts, step = [], 1 / FINE / layout.rate
    for k, (window, likelihoods) in enumerate(zip(layout.windows, sample.likelihoods, strict=True)):
        for name in enough:
            own, later, error = rows[name], 0.0, 0.0
            if np.count_nonzero(~own) >= _FEWEST:
                apart = difference(likelihoods[~own], likelihoods[own])[0]
                later, error = np.array([apart.value, apart.high - apart.low]) * np.mean(~own)
            peak = anchors[k] + mean[k] / layout.rate + later * step
            squared = anchor_error[:, k] ** 2 + Z_90**2 * variances[k] + (error * step / 2) ** 2
            below, above = np.sqrt(squared)
            centre = (mean[k] + window.max_lag) * FINE + later
            spread = true_spread(likelihoods[own], centre)
            spread = spread if p_value < 0.1 else spread._replace(low=0.0)
            for key, found in (
                ("peak", Interval(float(peak), float(peak - below), float(peak + above))),
                ("jitter", Interval(*(value * step for value in spread))),
            ):
                fields[name][key][window.name] = found.value
                fields[name][f"{key}_interval"][window.name] = found[1:]
        for pair in pairs:
            one, two = (likelihoods[rows[name]] for name in pair)
            known: dict[str, Any] = {"trials": (len(one), len(two))}
            if enough.issuperset(pair):
                found, known["p_value"] = difference(one, two)
                known["difference"] = found.value * step
                known["interval"] = (found.low * step, found.high * step)
            contrasts.append(Contrast(conditions=pair, component=window.name, **known))
    return Population(anchors + zero / layout.rate, fields, contrasts)
