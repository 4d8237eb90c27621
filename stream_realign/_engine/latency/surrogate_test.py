"""Whether a dTAV is more than the estimator gets from noise.

dTAV is positive on pure noise. So the estimator is fitted from scratch to the trials, and to
surrogate sessions with no jitter: the plain average plus noise. Each surrogate trial's noise is, at
the toss of a coin, an event-free stretch or the trial's own residual, with a random sign and a
random rotation in time. If there is no jitter, the real session is one more such draw, so this is a
permutation test. Unrotated, a residual would hand the null most of the jitter, and an event-free
stretch would give every surrogate the same chance peaks, for a null that is too narrow.
The noise is centred, so that every surrogate has the trials' own average to start from.

dTAV is measured after whitening here, as a share of the TAV. On raw EEG a few slow drifts carry
most of the variance, and would decide the test.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from scipy import special

from stream_realign._algorithms.erp.layout import AR_ORDER
from stream_realign._algorithms.erp.waveforms import weighted_sum
from stream_realign._arrays import Array
from stream_realign.estimators._interface import Estimator, Trials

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


def surrogate_test(
    make: Callable[[], Estimator], trials: Trials, noise_epochs: Array, was_aligned: bool = False
) -> Verdict:
    """Test `trials`, given an event-free stretch for each, or all zeros where it has none."""
    observed, surrogates = _dtav(make(), trials), _surrogates(trials, noise_epochs)
    null: list[float] = []
    while True:
        null.append(_dtav(make(), next(surrogates)))
        if len(null) >= _FEWEST:
            beaten = sum(value >= observed for value in null)
            p_value = _tail(observed, null)
            # On noise, `bayes` mostly moves nothing and now and then a lot. Student's tail says
            # little about a null like that, and only counting will do, until a test has passed.
            regular = was_aligned or np.median(null) > _REGULAR * observed
            enough = regular and (p_value < _PLAIN or len(null) >= _USUAL)
            if beaten or enough or len(null) == _MOST:
                rank = (beaten + 1) / (len(null) + 1)
                return Verdict(observed, null, max(p_value, rank) if beaten else p_value)


def _surrogates(trials: Trials, noise_epochs: Array) -> Iterator[Trials]:
    """Yield sessions with no jitter. Their whitened form is built from whitened parts: no seam."""
    rng, (count, length, _) = np.random.default_rng(len(noise_epochs)), noise_epochs.shape
    share = trials.weights / trials.weights.sum()
    power = np.einsum("ntc,ntc->n", noise_epochs, noise_epochs, dtype=np.float64)
    usable = (power > 0) & (power <= _ARTEFACT * np.median(power[power > 0] if power.any() else 0))
    forms = [
        (trials.epochs, noise_epochs),
        (trials.whitened(), replace(trials, epochs=noise_epochs).whitened()),
    ]
    parts = [(epochs, weighted_sum(share, epochs), free) for epochs, free in forms]
    while True:
        swapped = usable & (rng.random(count) < 0.5)
        turns, signs = rng.integers(length - AR_ORDER, size=count), rng.choice([-1.0, 1.0], count)
        yield trials._with_epochs(*(_mix(*part, share, swapped, turns, signs) for part in parts))


@njit(cache=True, nogil=True, fastmath=True)
def _mix(
    epochs: Array,
    average: Array,
    noise_epochs: Array,
    share: Array,
    swapped: Array,
    turns: Array,
    signs: Array,
) -> Array:
    """Return the average plus each trial's noise, signed and rotated: `quiet` or its residual."""
    count, length, channels = epochs.shape
    out, centre = np.empty((count, length, channels), np.float32), average.copy()
    for i in range(count):
        sign, weight = np.float32(signs[i]), np.float32(share[i])
        taken = np.float32(not swapped[i])
        for t in range(length):
            at = t if t < AR_ORDER else AR_ORDER + (t - AR_ORDER + turns[i]) % (length - AR_ORDER)
            source, mean = noise_epochs[i, at] if swapped[i] else epochs[i, at], average[at]
            noise, level = out[i, t], centre[t]
            for c in range(channels):
                noise[c] = sign * (source[c] - taken * mean[c])
                level[c] -= weight * noise[c]
    for i in range(count):
        row, level = out[i].ravel(), centre.ravel()
        for j in range(len(row)):
            row[j] += level[j]
    return out


def _dtav(estimator: Estimator, trials: Trials) -> float:
    estimator.fit(trials)
    before, after = estimator._tavs(Trials(trials.whitened(), trials.weights))
    return 1 - after / before if before > 0 else 0.0


def _tail(observed: float, null: list[float]) -> float:
    """Return the chance of so large a value, by Student's prediction from the surrogates."""
    spread = np.std(null, ddof=1) * np.sqrt(1 + 1 / len(null))
    if not spread:
        return 1.0
    return float(special.stdtr(len(null) - 1, (np.mean(null) - observed) / spread))
