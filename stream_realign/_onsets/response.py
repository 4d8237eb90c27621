"""The model of a channel's broadband response.

At each step of the task window, power over the baseline's is gamma distributed with the mean

    m(t) = 1 + size * shape(t - middle).

The shape is free, and is learned from the trials. `size` varies between trials, and some trials
have no response. `middle`, the middle of the first rise, is Gaussian but for a few strays.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from stream_realign._arrays import Array
from stream_realign._signal.envelope import Filters, impulse_power
from stream_realign.config import Onsets

# What is known of one channel's response, beside its shape. Times are seconds.
RESPONSE = np.dtype(
    [
        ("middle", np.float64),  # its mean, from the first step
        ("jitter", np.float64),  # its SD
        ("size_sd", np.float64),  # of the size's logarithm
        ("presence", np.float64),  # the log odds of a response in a trial
        ("share", np.float64),  # the independent samples in a step
        ("cap", np.float64),  # power beyond this is taken for an artefact
        ("trials", np.float64),  # that it was fitted to; 0 for a guess
        ("error", np.float64),  # the SD to which a typical trial fixes its onset; 0 if unknown
        ("lead", np.float64),  # from the onset to the middle
        ("lead_sd", np.float64),  # its uncertainty, which all trials share
        ("middle_sd", np.float64),  # the standard error of `middle`
        ("jitter_sd", np.float64),  # and that of the logarithm of `jitter`
    ]
)
SIZES = np.array([-(3**0.5), 0, 3**0.5])  # Gauss-Hermite nodes for the log size, in SDs
SIZE_SHARES = np.array([1, 4, 1]) / 6
BEFORE_MIDDLE = 0.6  # of the rise. The power is half way at 0.7, and a strong one's log sooner.
RISES = np.geomspace(0.026, 0.3, 11) - 0.02  # seconds. A slower one has too vague an onset.
STRAYS = 0.02  # the share of onsets that may lie anywhere in the window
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
        self.fine_lags = np.arange(-_FINE * self.steps, _FINE * self.steps + before) * fine
        self._size = fft.next_fast_len(len(self.fine_lags) + after, real=True)
        self.lags = np.arange(-self.steps, self.steps)  # those of a shape, in steps
        self.padded = fft.next_fast_len(2 * self.steps, real=True)
        below, rest = np.floor(places).astype(int), places % 1
        kernel = np.bincount(below % self._size, weights * (1 - rest), self._size)
        kernel += np.bincount((below + 1) % self._size, weights * rest, self._size)
        self._blur = fft.rfft(kernel).astype(np.complex64)

    def blurred(self, power: Array) -> Array:
        """Turn power at the `fine_lags` into the shape that the filters make of it."""
        blurred = fft.irfft(fft.rfft(power, self._size) * self._blur, self._size)
        return np.maximum(blurred[..., : 2 * _FINE * self.steps : _FINE], 0, dtype=np.float32)

    @cached_property
    def ramps(self) -> Array:
        """For each of `RISES`, the shape of an amplitude that rises in a line to 1, and stays."""
        power = np.clip(BEFORE_MIDDLE + self.fine_lags / RISES[:, None], 0, 1) ** 2
        return np.maximum.accumulate(self.blurred(power), axis=1)

    def spectra(self, power: Array) -> Array:
        """Return trials, (..., steps), in the form that `matched` filters apply to."""
        return np.asarray(fft.rfft(power.astype(np.float32, copy=False), self.padded))

    def matched(self, excess: Array, share: Array | float) -> tuple[Array, Array]:
        """Return the filter and the cost that give some shapes' log likelihood ratios."""
        weights = np.zeros((*excess.shape[:-1], self.padded), np.float32)
        by_lag = excess / (1 + excess) * np.float32(share)
        weights[..., : self.steps] = by_lag[..., self.steps :]
        weights[..., -self.steps :] = by_lag[..., : self.steps]
        cost = share * self.window_sums(np.log1p(excess))
        return fft.rfft(weights).conj(), cost.astype(np.float32)

    def scores(self, spectra: Array, filters: Array) -> Array:
        """Return each trial's score, (trials, sizes, steps), with the middle at each step."""
        products = spectra[:, None] * filters
        return np.asarray(fft.irfft(products, self.padded, overwrite_x=True)[..., : self.steps])

    def prior(self, middle: Array, jitter: Array) -> tuple[Array, float]:
        """Return the Gaussian part of the prior over steps, (..., steps), and the strays' part."""
        variance = jitter**2 + (self.period / 2) ** 2  # else its mean could not lie between steps
        times = self.times.astype(middle.dtype, copy=False)
        exponent = np.square(times - middle[..., None]) * (-0.5 / variance[..., None])
        bell = np.exp(np.maximum(exponent - exponent.max(axis=-1, keepdims=True), -50))
        return bell * (1 - STRAYS) / bell.sum(axis=-1, keepdims=True), STRAYS / self.steps

    def window_sums(self, by_lag: Array) -> Array:
        """Sum (..., lags) over the lags that lie in the window, for a middle at each step."""
        total = by_lag.cumsum(axis=-1, dtype=float)
        return np.asarray(total[..., : self.steps - 1 : -1] - total[..., self.steps - 1 :: -1])

    def lag_sums(self, by_middle: Array) -> Array:
        """Sum (..., steps) over the middles for which each lag lies in the window: (..., lags)."""
        total = by_middle.cumsum(axis=-1, dtype=float)[..., ::-1]
        return np.concatenate([total[..., :1] - total, total], axis=-1)


def sizes(responses: Array) -> Array:
    """Return the sizes that stand for all of a response's, (..., sizes, 1)."""
    return np.exp(responses["size_sd"][..., None, None] * SIZES[:, None]).astype(np.float32)


def grid_for(settings: Onsets, filters: Filters, signal_rate: float) -> Grid:
    """Return the grid of the task window, for the envelope that these filters make."""
    rate = signal_rate / filters.step
    length = round((settings.task[1] - settings.task[0]) * rate)
    return Grid(
        length, rate, settings.band[1] - settings.band[0], impulse_power(filters, signal_rate)
    )
