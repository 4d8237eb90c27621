"""Realigned averages. The running results, the final analysis and `realign` all make them here."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._latency.learner import Learner
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.waveforms import (
    aligned_sum,
    component_waveforms,
    ongoing_activity,
    weighted_sum,
)
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Estimator, Trials


def realigned_average(
    epochs: Array, weights: Array, shifts: Array, layout: Layout, locked: Array | None = None
) -> tuple[Array, Array]:
    """Average (trials, time, channels) at their `shifts`, (trials, components).

    Return each component within its window, (components, time, channels), and the whole epoch.
    In that, each of several components is realigned, and the rest stays locked to the marker. So
    does the waveform that is `locked`, (time, channels), which the components do not have.
    """
    if locked is not None:
        components, whole = realigned_average(epochs - locked, weights, shifts, layout)
        return components, whole + locked
    shares = weights / weights.sum()
    if len(layout.windows) == 1:
        whole = aligned_sum(epochs, shifts[:, 0], shares, 0, layout.length)
        return whole * inside_windows(layout), whole
    components = component_waveforms(epochs, shares, layout, shifts, None)
    rest = weighted_sum(shares, ongoing_activity(epochs, components, shifts, None))
    return components, rest + components.sum(axis=0)


def inside_windows(layout: Layout) -> Array:
    """Return which samples lie in each component's window, (components, time, 1)."""
    samples = np.arange(layout.length)[:, None]
    return np.array([(each.start <= samples) & (samples < each.stop) for each in layout.windows])


def worth(weights: Array) -> int:
    """Return how many trials of full weight an average with these weights is worth."""
    return round(float(weights.sum() ** 2 / (weights @ weights)))


def variances(estimator: Estimator, trials: Trials, rows: Array) -> dict[str, Any]:
    """Return the fields of `quality` on what the method's shifts do to some fitted trials."""
    before, after = map(float, estimator._tavs(trials._only(rows)))
    spreads = estimator.fitted.shifts[rows].std(axis=0) / estimator.layout.rate
    names = [window.name for window in estimator.layout.windows]
    return {
        "tav_before": before,
        "tav_after": after,
        "dtav": before - after,
        "jitter_sd": dict(zip(names, spreads.tolist(), strict=True)),
    }


@dataclass(frozen=True)
class Waveforms:
    """One condition's recent trials, averaged. The arrays end in (time, channels)."""

    fitted: Array  # (components, ...): the method's template, whether or not its shifts help
    components: Array  # (components, ...): these two are the `realigned_average`
    whole: Array  # from sample `AR_ORDER` on
    weights: Array  # of the trials that they hold
    shifted: bool  # if not, the last two are locked to the marker
    count: int  # how many trials the condition had had
    variances: dict[str, Any] = field(default_factory=dict)
    locked: Array | None = None  # what `whole` has besides the components, from sample 0 on

    @property
    def locked_or_zero(self) -> Array:
        return np.zeros_like(self.components[0]) if self.locked is None else self.locked

    @classmethod
    def unshifted(cls, learner: Learner, condition: int) -> "Waveforms":
        """Average the trials of a learner that is still calibrating."""
        trials = learner.trials
        rows = trials._conditions == condition
        no_shifts = np.zeros((len(rows), len(learner.windows)))
        weights = trials.weights * rows
        components, whole = realigned_average(trials.epochs, weights, no_shifts, learner.layout)
        count = int(learner.buffer.counts[condition])
        return cls(components, components, whole[AR_ORDER:], weights[rows], False, count)

    @classmethod
    def of(
        cls,
        learner: Learner,
        condition: int,
        estimator: Estimator,
        reference: Bayes,
        zero: Array,
        shifted: bool,
    ) -> "Waveforms":
        """Average a learner's trials at an estimator's shifts, counted from `zero`."""
        rows = learner.trials._conditions == condition
        trials = learner.trials._only(rows)

        # A locked average forgets no trial in the buffer, so that it can be set beside the plain.
        weights = reference.cleanness() * (trials._recency if shifted else rows)
        shifts = (estimator.fitted.shifts - zero) * shifted
        locked = estimator._locked(trials)
        moving = trials._less(locked)
        components, whole = realigned_average(moving.epochs, weights, shifts, learner.layout)
        whole = whole if locked is None else whole + locked
        fitted = (
            estimator.template(trials) if locked is None else estimator._moving_template(moving)
        )
        count = int(learner.buffer.counts[condition])
        return cls(
            fitted, components, whole[AR_ORDER:], weights[rows], shifted, count, locked=locked
        )

    def with_variances(self, learner: Learner, condition: int) -> "Waveforms":
        rows = learner.trials._conditions == condition
        return replace(self, variances=variances(learner.estimator, learner.trials, rows))
