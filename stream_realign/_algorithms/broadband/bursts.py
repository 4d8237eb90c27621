"""Where a burst began, by likelihood.

A crossing is late by an amount that depends on the burst's size. Here the envelope's power is
exponential, with a mean of 1 + g a(t - onset)^2 times the baseline's. The shape a rises in a line,
holds and falls. Each channel learns from its earlier trials which shapes, gains and latencies it
has.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from stream_realign._arrays import Array

_RISES = (0.01, 0.06, 0.15)
_SLOW_RISE = -6.0  # log odds: a weak burst says little about its rise, and a sharp one is usual
_LENGTHS = np.geomspace(0.05, 0.6, 10)
_GAINS = np.array([0.8, 2.5, 7.0, 18.0, 60.0])
_FALL = 0.4  # of the length
_BLUR = 0.004  # seconds: the SD by which the filters spread an edge
_AHEAD = 0.01
_NEAR = 0.025  # the estimate is the mean of the most probable stretch this far to each side
_FORGETTING = 0.99
_POOL = 2  # envelope samples in one step of the fit


@dataclass(frozen=True)
class Fit:
    """One trial's bursts on some channels, and what they teach."""

    onset: Array  # (channels,): envelope samples into the window
    probability: Array  # (channels,): that there was a burst at all
    shape: Array  # (channels, shapes): log evidence
    gain: Array  # (channels, gains): posterior
    latency: Array  # (channels, steps): posterior


class BurstModel:
    """Each channel's learned bursts, in task windows of `length` envelope samples at `rate`."""

    def __init__(self, channels: int, length: int, rate: float, bandwidth: float) -> None:
        self._rate, self._steps = rate / _POOL, length // _POOL
        self._ahead = round(_AHEAD * self._rate)
        times = np.arange(-self._ahead, max(_LENGTHS) * self._rate + 1) / self._rate
        kinds = [(rise, span) for rise in _RISES for span in _LENGTHS if rise < (1 - _FALL) * span]
        shapes = [np.interp(times, [0, r, (1 - _FALL) * s, s], [0, 1, 1, 0]) for r, s in kinds]
        self._shape_prior = np.array([_SLOW_RISE * (rise > _RISES[0]) for rise, _ in kinds])
        blurred = ndimage.gaussian_filter1d(np.square(shapes), _BLUR * self._rate, axis=1)
        excess = (blurred[:, None] * _GAINS[:, None]).reshape(-1, len(times))
        share = min(1.0, bandwidth / self._rate)  # of the steps that are independent
        self._weights = (share * excess / (1 + excess)).astype(np.float32)
        seen = self._at_every_step(np.ones((1, self._steps), np.float32))[0]
        self._cost = (share * np.log1p(excess) @ seen).astype(np.float32)
        self.shape = np.zeros((channels, len(shapes)))
        self.gain = np.zeros((channels, len(_GAINS)))
        self.latency = np.zeros((channels, self._steps))

    def fit(self, power: Array, channels: Array) -> Fit:
        """Fit task windows of power over the baseline's, (time, these channels)."""
        count, steps = len(channels), self._steps
        pooled = power[: steps * _POOL].reshape(steps, _POOL, count).mean(axis=1, dtype=np.float32)
        shape = special.softmax(self.shape[channels] + self._shape_prior, axis=1)
        gain = _normalised(self.gain[channels] + 0.3)
        spread = ndimage.gaussian_filter1d(self.latency[channels], 0.05 * self._rate, axis=1)
        latency = _normalised(spread + 3 / steps).astype(np.float32)
        kind = (shape[:, :, None] * gain[:, None] + 1e-9).astype(np.float32)
        by_kind, by_step, top = np.empty_like(kind), np.empty_like(latency), np.empty(count)
        for c, following in enumerate(self._at_every_step(np.minimum(pooled.T, 200))):
            ratio, top[c] = self._likelihood(following)  # a channel at a time stays in the cache
            by_kind[c].flat = ratio @ latency[c]
            by_step[c] = kind[c].ravel() @ ratio * latency[c]
        evidence = np.log(by_step.sum(axis=1)) + top
        posterior = _normalised(by_step.astype(np.float64))
        near = round(_NEAR * self._rate)
        mass = ndimage.uniform_filter1d(posterior, 2 * near + 1, axis=1, mode="constant")
        close = np.abs(np.arange(steps) - mass.argmax(axis=1)[:, None]) <= near
        by_shape = np.log((by_kind * gain[:, None]).sum(axis=2))
        return Fit(
            _normalised(posterior * close) @ np.arange(steps) * _POOL + (_POOL - 1) / 2,
            1 / (1 + np.exp(-np.clip(evidence, -30, 30))),
            np.maximum(by_shape - by_shape.max(axis=1, keepdims=True), -5),
            _normalised((by_kind * kind).sum(axis=1).astype(np.float64)),
            posterior,
        )

    def learn(self, fit: Fit, channels: Array) -> None:
        """Add a trial's evidence, as far as it held a burst."""
        lessons = (self.shape, fit.shape), (self.gain, fit.gain), (self.latency, fit.latency)
        for known, new in lessons:
            known[channels] = _FORGETTING * known[channels] + fit.probability[:, None] * new

    def _likelihood(self, following: Array) -> tuple[Array, float]:
        """Return each kind of burst's likelihood ratio at each step over the best, and its log."""
        log_ratio = self._weights @ np.ascontiguousarray(following)
        log_ratio -= self._cost
        top = log_ratio.max()
        log_ratio -= top
        return np.exp(np.maximum(log_ratio, -40, out=log_ratio), out=log_ratio), top

    def _at_every_step(self, series: Array) -> Array:
        """Return what follows each step of (channels, steps), as (channels, taps, steps)."""
        padded = np.pad(series, ((0, 0), (self._ahead, self._weights.shape[1] - 1 - self._ahead)))
        return np.lib.stride_tricks.sliding_window_view(padded, self._steps, axis=1)


def _normalised(rows: Array) -> Array:
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))
