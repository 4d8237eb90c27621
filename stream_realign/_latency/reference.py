"""`bayes` as the judge of any method's estimates."""

import numpy as np

from stream_realign._arrays import Z_90, Array
from stream_realign._base.state import State
from stream_realign._signal.waveforms import tav
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Estimates, Estimator, Trials

_TRIVIAL = 0.125  # samples: an SD of shifts that changes no waveform


class Reference:
    """The `Bayes` that runs beside a method, or is that method.

    Its posteriors come from templates that left each trial out, so no trial flatters itself.
    """

    def __init__(self, estimator: Estimator, trials: Trials, saved: State | None = None) -> None:
        self.apart = not isinstance(estimator, Bayes)
        self.bayes = estimator if isinstance(estimator, Bayes) else Bayes(estimator.layout)
        if self.apart and saved:
            self.bayes.restore(saved, trials)
        elif self.apart:
            self.bayes.fit(trials)

    def learn(self, trials: Trials) -> None:
        """Learn the trial that the method has just learned."""
        if self.apart:
            self.bayes.learn(trials)

    def lead(self, estimator: Estimator, trials: Trials) -> Array:
        """Return the method's shifts less the reference's, on average: (components,)."""
        differences = estimator.fitted.shifts - self.bayes.fitted.shifts
        return np.asarray(trials.weights @ differences / trials.weights.sum())


def unexplained_variance(estimates: Estimates, weights: Array) -> Array:
    """Return the mean posterior variance of each component's shift, read from the intervals."""
    assert estimates.low is not None
    assert estimates.high is not None
    variances = np.square((estimates.high - estimates.low) / (2 * Z_90))
    return np.asarray(weights @ variances / weights.sum() + 1e-12)


def expected_gain(shifts: Array, reference: Estimates, weights: Array) -> float:
    """Return the share of the jitter's SD that `shifts` should remove, in their best component."""
    if not weights.any():
        return 0.0
    shares = weights / weights.sum()

    def variance(values: Array) -> Array:
        return np.asarray(shares @ np.square(values - shares @ values))

    unknown = unexplained_variance(reference, weights) + _TRIVIAL**2
    before = variance(reference.shifts) + unknown
    after = variance(reference.shifts - shifts) + unknown
    return float(1 - np.sqrt(after / before).min())


def whitened_dtav(reference: Bayes, shifts: Array, weights: Array) -> float:
    """Return the share of the whitened trials' variance that these shifts remove."""
    white = reference.white.samples
    centred = shifts - np.average(shifts, 0, weights)
    before = tav(white, weights, reference.layout)
    after = tav(white, weights, reference.layout, centred)
    return 1 - after / before if before > 0 else 0.0
