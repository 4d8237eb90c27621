"""Whether there is a response, and jitter worth removing, by tests that allow repeated looks.

Each test multiplies the trials' e-values. With nothing to find, the chance that the product ever
reaches 1 / p is at most p (Ville's inequality), however often it is looked at.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.state import State
from stream_realign._latency.rotations import BETS
from stream_realign.estimators._interface import Estimates

_LEVEL = 0.01
_LEAST_P = 1e-9  # no model of noise is good to more than this
_HELD_BACK, _HELD_FOR = 0.5, 50  # a share of the product starts later, over so many trials and on
_WORTH_REMOVING = 0.02  # of the jitter's SD
_PLAIN = 0.55  # of the jitter's SD; a template is realigned at such a gain before the test ends
_EARLY = 50  # trials; after these, only the rotations are trusted
_FIRST_VERDICT = 20  # trials that were judged; with fewer, only a positive answer is given
Z90 = 1.645


@dataclass
class Evidence:
    """The two running tests. Each array's first row is for a response, its second for jitter."""

    trials: int = 0
    products: Array = field(default_factory=lambda: np.full((2, BETS), (1 - _HELD_BACK) / BETS))
    greatest: Array = field(default_factory=lambda: np.ones(2))

    def add(self, log_e_values: Array) -> None:
        """Take one trial's log e-values, (2, BETS).

        What is held back lets a response that appears late, or a poor start, still be found.
        """
        if self.trials >= _EARLY:
            log_e_values = log_e_values * (np.arange(BETS) < BETS - 1)
        before, after = _HELD_BACK / np.sqrt(1 + (self.trials + np.arange(2)) / _HELD_FOR)
        products = (self.products + (before - after) / BETS) * np.exp(log_e_values)
        self.trials, self.products = self.trials + 1, np.minimum(products, 1 / _LEAST_P)
        self.greatest = np.maximum(self.greatest, self.products.sum(axis=1) + after)

    def accept(self, p_value: float) -> None:
        """Keep an earlier test's finding of jitter, if it made one."""
        if p_value < _LEVEL:
            self.greatest = np.maximum(self.greatest, 1 / max(p_value, _LEAST_P))

    @property
    def p_value(self) -> float:
        """For jitter."""
        return max(1 / float(self.greatest[1]), _LEAST_P)

    def response(self, ended: bool = False) -> Literal["calibrating", "present", "not_found"]:
        if self.greatest.max() > 1 / _LEVEL:
            return "present"
        return "not_found" if ended or self.trials >= _FIRST_VERDICT else "calibrating"

    def verdict(
        self, gain: float, ended: bool = False
    ) -> Literal["calibrating", "aligned", "no_gain"]:
        """Give the verdict on estimates whose `expected_gain` is this."""
        if self.p_value < _LEVEL and gain > _WORTH_REMOVING:
            return "aligned"
        return "no_gain" if ended or self.trials >= _FIRST_VERDICT else "calibrating"

    def favours_shifting(self, gain: float) -> bool:
        """Return whether the template should be realigned, and not the marker-locked average."""
        return self.verdict(gain) == "aligned" or (gain > _PLAIN and self.trials < _EARLY)

    def state(self) -> State:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def restored(cls, state: State) -> "Evidence":
        return cls(int(state["trials"]), state["products"], state["greatest"])


def unexplained_variance(estimates: Estimates, weights: Array) -> Array:
    """Return the mean posterior variance of each component's shift, read from the intervals."""
    assert estimates.low is not None
    assert estimates.high is not None
    variances = np.square((estimates.high - estimates.low) / (2 * Z90))
    return np.asarray(weights @ variances / weights.sum() + 1e-12)


def expected_gain(shifts: Array, reference: Estimates, weights: Array) -> float:
    """Return the share of the jitter's SD that `shifts` should remove, in their best component.

    It is judged by the `reference`, whose posteriors come from templates that left each trial out.
    """
    share, unknown = weights / weights.sum(), unexplained_variance(reference, weights)
    before, after = (
        share @ np.square(errors - share @ errors) + unknown
        for errors in (reference.shifts, reference.shifts - shifts)
    )
    return float(1 - np.sqrt(after / before).min())
