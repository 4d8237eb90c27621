"""A fit, and what all its trials say of one component: mean latencies, jitter and differences.

The trials' likelihoods are combined before any trial is estimated, so nothing here is shrunk.
Times are seconds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_realign._arrays import Z_90, Array
from stream_realign._latency.peaks import Peak
from stream_realign._latency.reference import unexplained_variance
from stream_realign._signal.layout import Layout
from stream_realign._signal.posterior import FINE
from stream_realign._signal.spread import Interval, difference, true_spread, widened
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Trials

FEWEST = 3  # trials of a condition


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
class Fit:
    """The model of some conditions that share a template, as it stands after some trials."""

    names: list[str]  # of the conditions
    pairs: list[tuple[str, str]]  # the config's contrasts
    channels: list[str]
    reference: Bayes
    trials: Trials  # those to which the reference is fitted
    shifts: Array  # the method's, for those trials
    all_trials: Callable[[], Sample]  # those too that were not fitted, or have been forgotten
    timing_sd: float = 0.0  # of the error that the time stamps may have added
    levels: Array | None = None  # (trials, channels): the baselines, if they are not 0
    plain: Array | None = None  # (trials,): False for those that the plain average leaves out
    taken_out: Array | None = None  # (conditions, time, channels): the mean of what cleaning took
    intervals: dict[str, float] = field(default_factory=dict)  # to the next marker, where fixed

    @property
    def layout(self) -> Layout:
        return self.reference.layout


class Difference(NamedTuple):
    """One condition's mean latency less another's."""

    interval: Interval
    p_value: float

    def with_error(self, sd: float) -> "Difference":
        """Add an independent error. The p-value keeps its own test's, where that error is small."""
        if not sd:
            return self
        value, low, high = self.interval
        lower, higher = widened(value, low, high, sd)
        own, wider = (value - low, value - lower) if value > 0 else (high - value, higher - value)
        z = -special.ndtri(self.p_value / 2) * own / wider
        if own < wider / 2:  # then a p-value at its floor would understate the difference
            z = Z_90 * abs(value) / wider
        p_value = max(float(2 * special.ndtr(-z)), self.p_value)
        return Difference(Interval(value, lower, higher), p_value)


def mean_latency(
    fit: Fit, sample: Sample, k: int, peak: Peak, own: Array, sharing: Array
) -> Interval:
    """Return the mean latency of component `k` in the sample's `own` trials.

    The `peak` is that of the template of the trials that are `sharing` it, these among them.
    """
    rate = fit.layout.rate
    shifts = sample.shifts[sharing, k]
    fitted = np.isin(fit.trials._conditions, sample.conditions[sharing])
    weights = fit.trials.weights * fitted if fitted.any() else fit.trials.weights

    # The mean shift is less certain than the estimates' scatter says, since they are shrunk.
    shown = shifts.var()
    whole = shown + unexplained_variance(fit.reference.fitted, weights)[k]
    variance = whole / max(shown / whole, 0.5) / len(shifts) / rate**2

    later, reach = _later_than_the_mean(sample, k, own, sharing)
    latency = peak.time + (shifts.mean() + later) / rate
    below, above = np.sqrt(peak.error**2 + Z_90**2 * variance + (reach / rate) ** 2)
    return Interval(float(latency), float(latency - below), float(latency + above))


def jitter(fit: Fit, sample: Sample, k: int, own: Array, sharing: Array) -> Interval:
    """Return the SD of the true latencies of component `k` in the sample's `own` trials."""
    mean = sample.shifts[sharing, k].mean() + _later_than_the_mean(sample, k, own, sharing)[0]
    on_the_grid = (mean + fit.layout.windows[k].max_lag) * FINE
    return _in_seconds(true_spread(sample.likelihoods[k][own], on_the_grid), fit)


def between_shifts(fit: Fit, sample: Sample, k: int, first: Array, second: Array) -> Difference:
    """Compare two sets of trials by one template, so that the error of its peak cancels."""
    likelihoods = sample.likelihoods[k]
    interval, p_value = difference(likelihoods[first], likelihoods[second])
    return Difference(_in_seconds(interval, fit), p_value)


def between_peaks(first: Interval, second: Interval) -> Difference:
    """Compare two latencies whose errors are independent."""
    value = second.value - first.value
    below = float(np.hypot(first.high - first.value, second.value - second.low))
    above = float(np.hypot(first.value - first.low, second.high - second.value))
    towards_zero = below if value > 0 else above
    z = Z_90 * abs(value) / (towards_zero + 1e-9)
    p_value = max(float(2 * special.ndtr(-z)), 1e-9)
    return Difference(Interval(value, value - below, value + above), p_value)


def _later_than_the_mean(sample: Sample, k: int, own: Array, sharing: Array) -> tuple[float, float]:
    """Return by how many samples some trials lie after all, and the reach of its 90 % interval."""
    others = sharing & ~own
    if not others.any():
        return 0.0, 0.0
    likelihoods = sample.likelihoods[k]
    apart, _ = difference(likelihoods[others], likelihoods[own])
    share = others.sum() / sharing.sum()
    return apart.value * share / FINE, (apart.high - apart.low) / 2 * share / FINE


def _in_seconds(steps: Interval, fit: Fit) -> Interval:
    return Interval(*(float(each) / FINE / fit.layout.rate for each in steps))
