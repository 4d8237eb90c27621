"""The model of a channel's broadband response, whose parameters are learned from its trials.

At each step of the task window, power over the baseline's is gamma distributed with the mean

    m(t) = 1 + gain * size * shape(t - middle).

The shape's amplitude rises in a line through `middle`, holds, and falls in a line to a sustained
level, which may be anything from nothing to the whole. It is blurred as the filters blur it. The
onset is the foot of the rise. `size` varies between trials, some trials have no response, and
`middle` is Gaussian but for a few strays. Trials fix the middle of a rise far better than its foot,
so with the middle as the parameter the others hardly depend on the length of the rise.
"""

import numpy as np
from scipy import fft, special

from stream_realign._arrays import Array
from stream_realign._signal.envelope import Filters, impulse_power
from stream_realign.config import Onsets

# The parameters. MIDDLE is in seconds from the first step, SUSTAINED (a share of the power) and
# PRESENCE are log odds, and the rest are logarithms. LENGTH runs from mid-rise to mid-fall.
RISE, LENGTH, FALL, SUSTAINED, GAIN, SIZE_SD, MIDDLE, JITTER, PRESENCE = range(9)
USUAL = np.array([*np.log([0.02, 0.2, 0.1]), -2.5, *np.log([3, 0.4]), 0, np.log(0.04), 2.5])
USUAL_SD = np.array([1.2, 1.0, 1.0, 2.0, 2.0, 0.6, 10.0, 1.0, 1.2])
SIZES = np.array([-(3**0.5), 0, 3**0.5])  # Gauss-Hermite nodes for the log size, in SDs
SIZE_SHARES = np.array([1, 4, 1]) / 6
BEFORE_MIDDLE = 0.6  # of the rise. The power is half way at 0.7, and a strong one's log sooner.
_STRAYS = 0.02  # the share of onsets that may lie anywhere in the window
_STEP_RATE = 200.0
_FINE = 2  # points to a step at which a shape is drawn


class Grid:
    """The steps of a task window of `length` envelope samples at `rate`.

    `blur` is the envelope's power after an impulse, as times and weights.
    """

    def __init__(
        self, length: int, rate: float, bandwidth: float, blur: tuple[Array, Array]
    ) -> None:
        self.pool = max(1, round(rate / _STEP_RATE))  # envelope samples in a step
        self.steps, self.period = length // self.pool, self.pool / rate
        self.share = min(1.0, bandwidth * self.period)  # independent samples in a step of noise
        self.first = (self.pool - 1) / 2 / rate  # the first step, from the first envelope sample
        self.times = np.arange(self.steps) * self.period
        fine = self.period / _FINE
        places = (blur[0] + self.first - np.arange(self.pool)[:, None] / rate).ravel() / fine
        weights = np.tile(blur[1], self.pool) / self.pool
        before, after = int(1 - places.min()), int(places.max() + 1)
        self._lags = np.arange(-_FINE * self.steps, _FINE * self.steps + before) * fine
        self._size = fft.next_fast_len(len(self._lags) + after, real=True)
        below, rest = np.floor(places).astype(int), places % 1
        kernel = np.bincount(below % self._size, weights * (1 - rest), self._size)
        kernel += np.bincount((below + 1) % self._size, weights * rest, self._size)
        self._blur = fft.rfft(kernel).astype(np.complex64)

    def shapes(self, parameters: Array) -> Array:
        """Return the shape of each row of parameters, at lags from `-steps` up to `steps`."""
        rise, length, fall = np.exp(parameters[:, :SUSTAINED, None]).transpose(1, 0, 2)
        sustained = special.expit(parameters[:, SUSTAINED, None])
        lags = self._lags[np.searchsorted(self._lags, -BEFORE_MIDDLE * rise.max()) :]
        up = np.minimum(np.maximum(BEFORE_MIDDLE + lags / rise, 0), 1)
        down = np.minimum(np.maximum(0.5 - (lags - length) / fall, 0), 1)
        power = np.zeros((len(parameters), self._size), np.float32)
        end = len(self._lags)
        power[:, end - len(lags) : end] = up * up * (sustained + (1 - sustained) * down * down)
        blurred = fft.irfft(fft.rfft(power) * self._blur, self._size)
        return np.asarray(np.maximum(blurred[:, : 2 * _FINE * self.steps : _FINE], 0))

    def prior(self, middle: Array, jitter: Array) -> tuple[Array, Array]:
        """Return the Gaussian part of the prior over steps, (..., steps), and the strays' part."""
        exponent = -0.5 * (self.times - middle[..., None]) ** 2 / self.variance(jitter)[..., None]
        bell = np.exp(np.maximum(exponent - exponent.max(axis=-1, keepdims=True), -50))
        bell *= (1 - _STRAYS) / bell.sum(axis=-1, keepdims=True)
        return bell, np.array(_STRAYS / self.steps)

    def variance(self, jitter: Array) -> Array:
        """Return the prior's variance. A narrower one could not put its mean between two steps."""
        return np.asarray(jitter**2 + (self.period / 2) ** 2)

    def window_sums(self, by_lag: Array) -> Array:
        """Sum (..., lags) over the lags that lie in the window, for a middle at each step."""
        total = np.cumsum(by_lag, axis=-1)
        return np.asarray(total[..., : self.steps - 1 : -1] - total[..., self.steps - 1 :: -1])


def gains(parameters: Array) -> Array:
    """Return the gain at each of `SIZES`, (..., sizes)."""
    return np.exp(parameters[..., GAIN, None] + np.exp(parameters[..., SIZE_SD, None]) * SIZES)


def grid_for(settings: Onsets, filters: Filters, signal_rate: float) -> Grid:
    """Return the grid of the task window, for the envelope that these filters make."""
    rate = signal_rate / filters.step
    length = round((settings.task[1] - settings.task[0]) * rate)
    return Grid(
        length, rate, settings.band[1] - settings.band[0], impulse_power(filters, signal_rate)
    )
