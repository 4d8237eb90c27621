"""Whether a dTAV is more than the estimator gets from noise.

dTAV is positive on pure noise. So the estimator is fitted from scratch to the trials, and to
surrogate sessions with no jitter: the plain average plus noise. Each surrogate trial's noise is, at
the toss of a coin, an event-free stretch or the trial's own residual, with a random sign. If there
is no jitter, the real session is one more such draw, so this is a permutation test. Event-free
stretches alone would give a null that is too narrow, having the same noise in every surrogate.
The noise is centred, so that every surrogate has the trials' own average to start from.

dTAV is measured after whitening here, as a share of the TAV. On raw EEG a few slow drifts carry
most of the variance, and would decide the test.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stream_realign._algorithms.align.estimator import Estimator, Trials
from stream_realign._algorithms.align.waveforms import weighted_sum
from stream_realign._arrays import Array

_LEVEL = 0.01
_FEWEST, _USUAL, _MOST = 6, 19, 59  # surrogates; the test stops once its outcome is plain
_REGULAR = 0.1
_PLAIN = 1e-3
_ARTEFACT = 3.0  # times the usual power of an event-free stretch


@dataclass(frozen=True)
class Verdict:
    """The outcome of one test."""

    dtav: float
    null: list[float]
    p_value: float

    @property
    def aligned(self) -> bool:
        return self.p_value < _LEVEL and self.dtav > 0


def judge(make: Callable[[], Estimator], trials: Trials, quiet: Array) -> Verdict:
    """Test `trials`, given an event-free stretch for each, or all zeros where it has none."""
    rng = np.random.default_rng(len(quiet))
    share = trials.weights / trials.weights.sum()
    average = weighted_sum(share, trials.epochs)
    residuals = trials.epochs - average
    power = np.einsum("ntc,ntc->n", quiet, quiet, dtype=np.float64)
    usable = (power > 0) & (power <= _ARTEFACT * np.median(power[power > 0] if power.any() else 0))
    observed = _dtav(make(), trials)
    null: list[float] = []
    while True:
        swapped = usable & (rng.random(len(quiet)) < 0.5)
        noise = residuals.copy()
        noise[swapped] = quiet[swapped]
        noise *= rng.choice(np.array([-1, 1], np.float32), (len(noise), 1, 1))
        noise += average - weighted_sum(share, noise)
        null.append(_dtav(make(), replace(trials, epochs=noise)))
        if len(null) >= _FEWEST:
            beaten = sum(value >= observed for value in null)
            p_value = _tail(observed, null)
            # On noise, `bayes` mostly moves nothing and now and then a lot. Student's tail says
            # little about a null like that, and only counting will do.
            regular = np.median(null) > _REGULAR * observed
            enough = regular and (p_value < _PLAIN or len(null) >= _USUAL)
            if beaten or enough or len(null) == _MOST:
                rank = (beaten + 1) / (len(null) + 1)
                return Verdict(observed, null, max(p_value, rank) if beaten else p_value)


def _dtav(estimator: Estimator, trials: Trials) -> float:
    estimator.fit(trials)
    before, after = estimator.tavs(Trials(trials.whitened(), trials.weights))
    return 1 - after / before if before > 0 else 0.0


def _tail(observed: float, null: list[float]) -> float:
    """Return the chance of so large a value, by Student's prediction from the surrogates."""
    spread = np.std(null, ddof=1) * np.sqrt(1 + 1 / len(null))
    if not spread:
        return 1.0
    return float(special.stdtr(len(null) - 1, (np.mean(null) - observed) / spread))
