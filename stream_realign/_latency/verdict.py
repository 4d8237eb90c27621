"""Whether there is a response, and jitter worth removing, by tests that allow repeated looks.

Each test multiplies the trials' e-values. With nothing to find, the chance that the product ever
reaches 1 / p is at most p (Ville's inequality), however often it is looked at.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from stream_realign._arrays import Z_90, Array
from stream_realign._core.state import Evidence, State, Stateful
from stream_realign._latency.rotations import BETS, Judged
from stream_realign._signal.waveforms import tav
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Estimates, Estimator, Trials

LEVEL = 0.01
_LEAST_P = 1e-9  # no model of noise is good to more than this
_HELD_BACK, _HELD_FOR = 0.5, 50  # a share of the product starts later, over so many trials and on
_WORTH_REMOVING = 0.02  # of the jitter's SD
_PLAIN = 0.55  # of the jitter's SD; a template is realigned at such a gain before the test ends
_EARLY = 50  # trials; after these, only the rotations are trusted
FIRST_VERDICT = 20  # trials that were judged; with fewer, only a positive answer is given


class Tests(Stateful):
    """The two running tests. Each array's first row is for a response, its second for jitter."""

    trials: Evidence[int]
    products: Evidence[Array]
    greatest: Evidence[Array]

    def __init__(self) -> None:
        self.trials, self.greatest = 0, np.ones(2)
        self.products = np.full((2, BETS), (1 - _HELD_BACK) / BETS)

    def add(self, judged: Judged) -> None:
        """Take one trial.

        What is held back lets a response that appears late, or a poor start, still be found.
        """
        log_e_values = judged.log_e_values
        if self.trials >= _EARLY:
            log_e_values = log_e_values * (np.arange(BETS) < BETS - 1)
        before, after = _HELD_BACK / np.sqrt(1 + (self.trials + np.arange(2)) / _HELD_FOR)
        products = (self.products + (before - after) / BETS) * np.exp(log_e_values)
        self.trials, self.products = self.trials + 1, np.minimum(products, 1 / _LEAST_P)
        self.greatest = np.maximum(self.greatest, self.products.sum(axis=1) + after)

    @property
    def p_value(self) -> float:
        """For jitter."""
        return max(1 / float(self.greatest[1]), _LEAST_P)

    def aligned(self, gain: float) -> bool:
        """Return whether estimates whose `expected_gain` is this are known to remove jitter."""
        return self.p_value < LEVEL and gain > _WORTH_REMOVING

    def favour_shifting(self, gain: float) -> bool:
        """Return whether the template should be realigned, and not the marker-locked average."""
        return self.aligned(gain) or (gain > _PLAIN and self.trials < _EARLY)

    def look_once(self, judged: Sequence[Judged], blocks: Array) -> None:
        """Take all the trials of a finished session, which need not allow for repeated looks.

        The sum of their statistics is tested. Trials that may overlap share one of `blocks`.
        With a few very clear trials the e-values say more, so then the better test counts, at half
        the level.
        """
        if judged:
            starts = np.flatnonzero(np.diff(blocks, prepend=-1))
            once = 1 / max(
                _p_of_sum(np.add.reduceat([each.jitter for each in judged], starts)), _LEAST_P
            )
            for each in judged if len(starts) == len(judged) else ():
                self.add(each)
            self.greatest[1] = max(max(self.greatest[1], once) / 2, 1) if self.trials else once
            self.trials = len(judged)

    def verdicts(self, gain: float, ended: bool) -> dict[str, Any]:
        """Return these fields of `quality`."""
        enough, present = ended or self.trials >= FIRST_VERDICT, self.greatest.max() > 1 / LEVEL
        return {
            "verdict": "aligned" if self.aligned(gain) else "no_gain" if enough else "calibrating",
            "response": "present" if present else "not_found" if enough else "calibrating",
            "p_value": self.p_value,
        }


def _p_of_sum(z: Array) -> float:
    """Return how often one random column from each row sums to as much as the first column.

    This is Barndorff-Nielsen's saddlepoint approximation.
    """
    total, low, high = z[:, 0].sum(), 0.0, 20.0
    if total <= max(np.sqrt(np.square(z).mean(axis=1).sum()) / 2, 1):  # broken trials give 0
        return 1.0
    for _ in range(25):
        chances = special.softmax((tilt := (low + high) / 2) * z, axis=1)
        means = np.vecdot(chances, z)
        low, high = (tilt, high) if means.sum() < total else (low, tilt)
    exponent = tilt * total - (special.logsumexp(tilt * z, axis=1) - np.log(z.shape[1])).sum()
    variance = (np.vecdot(chances, z**2) - means**2).sum()
    root = np.sqrt(2 * exponent)
    corrected = root + np.log(tilt * np.sqrt(max(variance, 1e-12)) / root) / root
    return float(min(special.ndtr(-corrected), np.exp(-exponent)))


def unexplained_variance(estimates: Estimates, weights: Array) -> Array:
    """Return the mean posterior variance of each component's shift, read from the intervals."""
    assert estimates.low is not None
    assert estimates.high is not None
    variances = np.square((estimates.high - estimates.low) / (2 * Z_90))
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


class Reference:
    """The `Bayes` that judges an estimator, by held-out templates and each trial's likelihood."""

    def __init__(self, estimator: Estimator, trials: Trials, saved: State | None = None) -> None:
        self.apart = not isinstance(estimator, Bayes)
        self.bayes = estimator if isinstance(estimator, Bayes) else Bayes(estimator.layout)
        self.gain: float  # see `expected_gain`
        self.lead: Array  # (components,): the estimator's shifts less the reference's, on average
        if self.apart and saved:
            self.bayes.restore(saved, trials)
        elif self.apart:
            self.bayes.fit(trials)
        self.compare(estimator, trials)

    def learn(self, estimator: Estimator, trials: Trials) -> None:
        """Learn the trial that the estimator has just learned."""
        if self.apart:
            self.bayes.learn(trials)
        self.compare(estimator, trials)

    def compare(self, estimator: Estimator, trials: Trials) -> None:
        shifts, fitted = estimator.fitted.shifts, self.bayes.fitted
        self.gain = expected_gain(shifts, fitted, trials.weights)
        self.lead = trials.weights @ (shifts - fitted.shifts) / trials.weights.sum()


def whitened_dtav(reference: Bayes, shifts: Array, trials: Trials) -> float:
    """Return the share of the whitened trials' variance that these shifts remove."""
    of_white = partial(tav, reference.white.samples, trials._recency, reference.layout)
    before = of_white()
    centred = shifts - np.average(shifts, 0, trials._recency)
    return 1 - of_white(centred) / before if before > 0 else 0.0
