"""The `Bayes` that judges an estimator.

The tests and the intervals need held-out templates and each trial's likelihood. So a `Bayes` is
fitted to the same trials as any other method. If the method is `Bayes`, it is its own reference.
"""

from stream_realign._arrays import Array
from stream_realign._core.state import State
from stream_realign._latency.verdict import expected_gain
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Estimator, Trials


class Reference:
    """It is made from a fitted estimator, and from its own `saved` state if there is one."""

    def __init__(self, estimator: Estimator, trials: Trials, saved: State | None = None) -> None:
        self.apart = not isinstance(estimator, Bayes)
        self.bayes = estimator if isinstance(estimator, Bayes) else Bayes(estimator.layout)
        self.gain: float  # see `expected_gain`
        self.lead: Array  # (components,): the estimator's shifts less the reference's, on average
        if self.apart and saved:
            self.bayes.restore(saved, trials)
        elif self.apart:
            self.bayes.fit(trials)
        self._compare(estimator, trials)

    def learn(self, estimator: Estimator, trials: Trials) -> None:
        """Learn the trial that the estimator has just learned."""
        if self.apart:
            self.bayes.learn(trials)
        self._compare(estimator, trials)

    def _compare(self, estimator: Estimator, trials: Trials) -> None:
        shifts, fitted = estimator.fitted.shifts, self.bayes.fitted
        self.gain = expected_gain(shifts, fitted, trials.weights)
        self.lead = trials.weights @ (shifts - fitted.shifts) / trials.weights.sum()
