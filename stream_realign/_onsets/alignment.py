"""A channel's trials under one shape: where each one's response lies, and what they average to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from stream_realign._arrays import Array, softmax
from stream_realign._onsets.response import SIZE_SHARES, STRAYS, Grid, sizes


@dataclass(frozen=True)
class Alignment:
    """The likelihoods of each trial, over the greatest of them."""

    grid: Grid
    spectra: Array  # of the trials' power
    response: Array
    shape: Array
    likelihoods: Array  # (trials, sizes, steps), times the chances of a response of that size
    absent: Array  # (trials,): the same for no response
    top: float  # the summed logarithms of the greatest

    @classmethod
    def of(cls, grid: Grid, spectra: Array, response: Array, shape: Array) -> "Alignment":
        filters, cost = grid.matched(sizes(response) * shape, float(response["share"]))
        logs = grid.scores(spectra, filters) + (
            np.log(SIZE_SHARES)[:, None] + response["presence"] - cost
        ).astype(np.float32)
        top = np.maximum(logs.max(axis=(1, 2)), 0)
        logs -= top[:, None, None]
        likelihoods = np.exp(np.maximum(logs, -30, out=logs), out=logs)
        return cls(grid, spectra, response.copy(), shape, likelihoods, np.exp(-top), top.sum())

    def under(self, shape: Array) -> "Alignment":
        other = self.of(self.grid, self.spectra, self.response, shape)
        vars(other)["_prior"] = self._prior
        return other

    @cached_property
    def _prior(self) -> Array:
        bell, strays = self.grid.prior(self.response["middle"], self.response["jitter"])
        return (bell + strays).astype(np.float32)

    @cached_property
    def _totals(self) -> Array:
        return np.asarray((self.likelihoods @ self._prior).sum(axis=1) + self.absent)

    @cached_property
    def posterior(self) -> Array:
        """(trials, sizes, steps). What a trial lacks of 1 is the chance that it has no response."""
        return np.asarray(self.likelihoods * (self._prior / self._totals[:, None])[:, None])

    @cached_property
    def _counts(self) -> Array:
        return np.asarray(self.posterior.sum(axis=0))

    @property
    def value(self) -> float:
        """The log likelihood of the shape."""
        return float(np.log(self._totals).sum() + self.top)

    @property
    def mean_middle(self) -> float:
        counts = self._counts.sum(axis=0) + 1e-20
        return float(counts @ self.grid.times / counts.sum())

    def of_middles(self) -> Array:
        """Return each trial's likelihood of the Gaussian part's steps, (trials, steps)."""
        own = self.likelihoods.sum(axis=1)
        own = (1 - STRAYS) * own + (STRAYS * own.mean(axis=1) + self.absent)[:, None]
        return np.asarray(own / own.max(axis=1, keepdims=True))

    @cached_property
    def average(self) -> tuple[Array, Array, Array]:
        """At each lag: the realigned trials' shape, its precision, and how many trials reach it."""
        grid, size = self.grid, sizes(self.response)
        products = np.vecdot(grid.spectra(self.posterior).T, self.spectra.T[:, None]).T
        sums = fft.irfft(products, grid.padded).take(grid.lags, axis=1)
        counts = np.maximum(grid.lag_sums(self._counts), 1e-4).astype(np.float32)
        weights = float(self.response["share"]) * np.square(size / (1 + size * self.shape))
        precision = (weights * counts).sum(axis=0)
        mean = (weights * (sums - counts) / size).sum(axis=0) / precision
        return mean, precision, counts.sum(axis=0)

    def resolution(self) -> float:
        """Return the SD to which a typical trial fixes its onset, with no help from the others."""
        grid = self.grid
        middle = int(
            np.clip(round(float(self.response["middle"]) / grid.period), 0, grid.steps - 1)
        )
        power = 1 + self.shape[grid.steps - middle : 2 * grid.steps - middle]
        filters, cost = grid.matched(self.shape, float(self.response["share"]))
        posterior = softmax(grid.scores(grid.spectra(power[None]), filters)[0, 0] - cost)
        low, high = np.interp([0.16, 0.84], np.cumsum(posterior) - posterior / 2, grid.times)
        return float(high - low) / 2
