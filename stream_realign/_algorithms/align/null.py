"""Whether a dTAV is more than the estimator gets from noise.

dTAV is positive on pure noise. So the estimator is fitted from scratch to the trials and to
surrogate sessions with no jitter: the plain average plus noise. The surrogates' noise is centred,
so that each has exactly the trials' average and offers the estimator the same first template.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stream_realign._algorithms.align.estimator import Estimator, Trials
from stream_realign._algorithms.align.waveforms import weighted_sum
from stream_realign._arrays import Array

_LEVEL = 0.01
_FEWEST, _MOST = 6, 19  # surrogates; the test stops between these once its outcome is plain
_PLAIN = 1e-4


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
    """Test `trials`, given an event-free stretch for each, or zeros where its residual must do."""
    rng = np.random.default_rng(len(quiet))
    share = trials.weights / trials.weights.sum()
    average = weighted_sum(share, trials.epochs)
    source = np.where(quiet.any(axis=(1, 2), keepdims=True), quiet, trials.epochs - average)
    source -= (line := _end_to_end(source))
    observed = _dtav(make(), trials)
    null: list[float] = []
    while True:
        noise = _rotated(source, rng)
        noise += line
        noise *= rng.choice(np.array([-1, 1], np.float32), (len(noise), 1, 1))
        noise += average - weighted_sum(share, noise)
        null.append(_dtav(make(), replace(trials, epochs=noise)))
        if len(null) >= _FEWEST:
            beaten = sum(value >= observed for value in null)
            p_value = _tail(observed, null)
            if beaten or p_value < _PLAIN or len(null) == _MOST:
                rank = (beaten + 1) / (len(null) + 1)
                return Verdict(observed, null, max(p_value, rank) if beaten else p_value)


def _dtav(estimator: Estimator, trials: Trials) -> float:
    estimator.fit(trials)
    before, after = estimator.tavs(trials)
    return before - after


def _end_to_end(noise: Array) -> Array:
    """Return the line between each stretch's ends. Without it, a stretch rotates with no step."""
    ramp = np.linspace(-0.5, 0.5, noise.shape[1], dtype=np.float32)[:, None]
    return np.asarray(ramp * (noise[:, -3:].mean(axis=1) - noise[:, :3].mean(axis=1))[:, None])


def _rotated(noise: Array, rng: np.random.Generator) -> Array:
    """Turn each stretch about in time, so that every surrogate has other noise in its window."""
    count, length, _ = noise.shape
    rows = (np.arange(length) + rng.integers(length, size=(count, 1))) % length
    return np.asarray(noise[np.arange(count)[:, None], rows])


def _tail(observed: float, null: list[float]) -> float:
    """Return the chance of so large a value, by Student's prediction from the surrogates."""
    spread = np.std(null, ddof=1) * np.sqrt(1 + 1 / len(null))
    if not spread:
        return 1.0
    return float(special.stdtr(len(null) - 1, (np.mean(null) - observed) / spread))
