"""A channel's trials under one shape: where each one's response lies, and what they average to."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array, softmax
from stream_realign._onsets.response import SIZE_SHARES, STRAYS, Grid, sizes
from stream_realign._signal.kernel import kernel

_NEGLIGIBLE = 1e-5  # of a trial's posterior: a step that is left out of the average


class Power(NamedTuple):
    """A channel's trials, in the two forms that are needed."""

    rows: Array  # (trials, steps)
    spectra: Array  # see `Grid.spectra`


@dataclass(frozen=True)
class Alignment:
    """The likelihoods of each trial, over the greatest of them."""

    grid: Grid
    power: Power
    response: Array
    shape: Array
    likelihoods: Array  # (trials, sizes, steps), times the chances of a response of that size
    absent: Array  # (trials,): the same for no response
    top: float  # the summed logarithms of the greatest

    @classmethod
    def of(cls, grid: Grid, power: Power, response: Array, shape: Array) -> "Alignment":
        filters, cost = grid.matched(sizes(response) * shape, float(response["share"]))
        rest = (np.log(SIZE_SHARES)[:, None] + response["presence"] - cost).astype(np.float32)
        logs, top = grid.scores(power.spectra, filters) + rest, np.empty(len(power.rows), "f")
        _less_greatest(logs.reshape(len(top), -1), top)
        likelihoods = np.exp(logs, out=logs)
        return cls(grid, power, response.copy(), shape, likelihoods, np.exp(-top), top.sum())

    def under(self, shape: Array) -> "Alignment":
        other = self.of(self.grid, self.power, self.response, shape)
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
    def counts(self) -> Array:
        """How many trials have a response of each size and middle, (sizes, steps)."""
        summed = 1 / self._totals @ self.likelihoods.reshape(len(self.absent), -1)
        return np.asarray(summed.reshape(-1, self.grid.steps) * self._prior)

    @property
    def value(self) -> float:
        """The log likelihood of the shape."""
        return float(np.log(self._totals).sum() + self.top)

    @property
    def mean_middle(self) -> float:
        counts = self.counts.sum(axis=0) + 1e-20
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
        sums, counts = np.zeros((len(size), 2 * grid.steps), "f"), np.zeros_like(self.counts)
        _add_realigned(self.power.rows, self.likelihoods, self._prior, self._totals, sums, counts)
        counts = np.maximum(grid.lag_sums(counts), 1e-4).astype(np.float32)
        weights = float(self.response["share"]) * np.square(size / (1 + size * self.shape))
        precision = (weights * counts).sum(axis=0)
        mean = (weights * (sums - counts) / size).sum(axis=0) / precision
        return mean, precision, counts.sum(axis=0)


@kernel(fastmath=True)
def _less_greatest(logs: Array, top: Array) -> None:
    """Take each row's greatest value, or 0, from it. What is far below that is all alike."""
    for i in range(len(logs)):
        row, most = logs[i], np.float32(0)
        for j in range(len(row)):
            most = row[j] if row[j] > most else most
        for j in range(len(row)):
            row[j] = max(row[j] - most, np.float32(-30))
        top[i] = most


@kernel(fastmath=True)
def _add_realigned(
    power: Array, likelihoods: Array, prior: Array, totals: Array, sums: Array, counts: Array
) -> None:
    """Add each trial at each likely middle to `sums`, (sizes, lags), and its chance to `counts`."""
    steps = power.shape[1]
    for i in range(len(power)):
        trial, scale = power[i], 1 / totals[i]
        for size in range(len(sums)):
            for middle in range(steps):
                chance = np.float32(likelihoods[i, size, middle] * prior[middle] * scale)
                if chance > _NEGLIGIBLE:
                    counts[size, middle] += chance
                    target = sums[size, steps - middle :]
                    for step in range(steps):
                        target[step] += chance * trial[step]


def resolution(grid: Grid, response: Array, shape: Array) -> float:
    """Return the SD to which a typical trial fixes its onset, with no help from the others."""
    middle = min(max(round(float(response["middle"]) / grid.period), 0), grid.steps - 1)
    power = 1 + shape[grid.steps - middle : 2 * grid.steps - middle]
    filters, cost = grid.matched(shape, float(response["share"]))
    posterior = softmax(grid.scores(grid.spectra(power[None]), filters)[0, 0] - cost)
    low, high = np.interp([0.16, 0.84], np.cumsum(posterior) - posterior / 2, grid.times)
    return float(high - low) / 2
