"""What all the trials so far say of each condition: its mean latency, its jitter, and contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
import numpy as np
from scipy import special

from stream_realign._arrays import Z_90, Array
from stream_realign._latency.peaks import Named, Peak, main_peaks
from stream_realign._latency.verdict import unexplained_variance
from stream_realign._signal.posterior import FINE
from stream_realign._signal.spread import difference, true_spread
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Trials
from stream_realign.messages import Contrast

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

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        conditions, shifts, likelihoods = zip(*parts, strict=True)
        by_component = [np.concatenate(rows) for rows in zip(*likelihoods, strict=True)]
        return cls(np.concatenate(conditions), np.concatenate(shifts), by_component)


@dataclass(frozen=True)
class Population:
    """Times are seconds."""

    peaks: list[Peak]  # of the reference's template
    fields: dict[str, dict[str, Any]]  # for each condition, some fields of `quality`
    contrasts: list[Contrast]


def describe_population(
    reference: Bayes,
    trials: Trials,
    sample: Sample,
    named: list[Named],
    names: list[str],
    pairs: list[tuple[str, str]],
    p_value: float,
) -> Population:
    """Describe a `sample` that holds the `trials` to which the reference is fitted.

    Unless the test's `p_value` shows jitter, its interval reaches down to 0: a rhythm or a
    neighbour's response fits at many shifts, which the likelihoods alone take for jitter.
    """
    layout, count = reference.layout, len(sample.shifts)
    peaks, mean = main_peaks(reference, trials, named), sample.shifts.mean(axis=0)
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
            if window.max_lag and np.count_nonzero(~own) >= _FEWEST:
                apart = difference(likelihoods[~own], likelihoods[own])[0]
                later, error = np.array([apart.value, apart.high - apart.low]) * np.mean(~own)
            found_peak, fitted = peaks[k], trials._conditions == names.index(name)
            if not window.max_lag and _FEWEST <= fitted.sum() < len(fitted):  # each has its own
                found_peak = main_peaks(reference, trials._only(fitted), named)[k]
            peak = found_peak.time + mean[k] / layout.rate + later * step
            squared = found_peak.error**2 + Z_90**2 * variances[k] + (error * step / 2) ** 2
            below, above = np.sqrt(squared)
            figures = {"peak": (peak, peak - below, peak + above)}
            if window.max_lag:
                spread = true_spread(likelihoods[own], (mean[k] + window.max_lag) * FINE + later)
                low = spread.low * (p_value < 0.1)
                figures["jitter"] = spread.value * step, low * step, spread.high * step
            for key, (value, low, high) in figures.items():
                fields[name][key][window.name] = float(value)
                fields[name][f"{key}_interval"][window.name] = float(low), float(high)
        for pair in pairs:
            one, two = (likelihoods[rows[name]] for name in pair)
            known: dict[str, Any] = {"trials": (len(one), len(two))}
            if window.max_lag and enough.issuperset(pair):
                found, known["p_value"] = difference(one, two)
                known["difference"] = found.value * step
                known["interval"] = (found.low * step, found.high * step)
            contrast = Contrast(conditions=pair, component=window.name, **known)
            contrasts.append(contrast if window.max_lag else between_peaks(contrast, fields))
    return Population(peaks, fields, contrasts)


def withheld(contrast: Contrast) -> Contrast:
    """Return a contrast without its figures. The latency of noise would give sure, wrong ones."""
    return msgspec.structs.replace(contrast, difference=None, interval=None, p_value=None)


def between_peaks(contrast: Contrast, fields: dict[str, dict[str, Any]]) -> Contrast:
    """Return a contrast as the difference of two independent peaks, if there are two."""
    name, sides = contrast.component, [fields[each] for each in contrast.conditions]
    if not all(name in side.get("peak", {}) for side in sides):
        return withheld(contrast)
    one, two = (side["peak"][name] for side in sides)
    errors = [np.abs(np.subtract(s["peak_interval"][name], s["peak"][name])) for s in sides]
    below, above = np.hypot(errors[0][::-1], errors[1]).tolist()
    z = Z_90 * abs(two - one) / ((below if two > one else above) + 1e-9)
    known = {"difference": two - one, "interval": (two - one - below, two - one + above)}
    known["p_value"] = max(float(2 * special.ndtr(-z)), 1e-9)
    return msgspec.structs.replace(contrast, **known)
