"""Where a trial's response began: the posterior under each channel's learned response.

A threshold crossing is late by an amount that depends on the response's size and slope, and in a
weak response it is mostly noise. The posterior is neither: where a trial says little, it stays
near the channel's usual onset, and its interval is as wide as the onsets' spread.
"""

from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Z_90, Array
from stream_realign._onsets.response import RESPONSE, SIZE_SHARES, Grid, sizes
from stream_realign._signal.shifts import over_shifts, quantiles

_RELIABLE = 0.3  # the share of the onsets' variance that the estimates must explain
_VAGUE = 0.06  # seconds of `error`, from which the estimate is the mean; below, nearer the median
_DOUBT = (
    5.0  # times `error`, over the root of the trials: the jitter that a shape may have absorbed
)
_PRECISE = 0.095  # seconds: with an `error` below this, a trial's onset stands by itself
_STEADY = 0.15  # or else the error that all trials share, over the SD that the estimates explain


class Bursts(NamedTuple):
    """One trial on some channels. Times are seconds from the task window's first sample."""

    onset: Array  # (channels,), given that there was a response
    interval: Array  # (2, channels): 90 %
    log_odds: Array  # (channels,): that there was a response


def unknown_response(grid: Grid) -> tuple[Array, Array]:
    """Return what is assumed before a fit: a brief burst of any size, anywhere in the window."""
    response = np.zeros((), RESPONSE)
    response["size_sd"], response["jitter"] = 1, 100
    response["share"], response["cap"] = grid.share, 200
    response["lead"], response["lead_sd"] = 0.007, 0.02
    amplitude = np.interp(grid.fine_lags, [-0.012, 0.008, 0.15, 0.25], [0, 1, 1, 0.25], 0)
    return response, 6 * grid.blurred(amplitude**2)


def mean_sd(responses: Array) -> Array:
    """Return the standard error of each response's mean onset."""
    return np.asarray(np.hypot(responses["middle_sd"], responses["lead_sd"]))


class BurstModel:
    """Holds a `RESPONSE` for each channel, ready to be matched with a trial."""

    def __init__(self, grid: Grid, channels: int) -> None:
        unknown, shape = unknown_response(grid)
        self.grid, self.responses = grid, np.repeat(unknown[None], channels)
        self.usable = np.zeros(channels, bool)  # whether a trial's onset is better than none
        prepared = self._prepare(unknown[None], shape[None])
        self._filters, self._offsets = (np.repeat(each, channels, 0) for each in prepared)

    def update(self, channels: Array, responses: Array, shapes: Array) -> None:
        """Replace these channels' responses. The earlier array of `responses` is left as it was."""
        self.responses = self.responses.copy()
        self.responses[channels] = responses
        self._filters[channels], self._offsets[channels] = self._prepare(responses, shapes)
        jitter, error = responses["jitter"], responses["error"]
        steady = mean_sd(responses) < _STEADY * jitter**2 / np.hypot(jitter, error)
        self.usable[channels] = (error < _PRECISE) | steady

    def estimate(self, power: Array, channels: Array) -> Bursts:
        """Find the responses in (steps, these channels) of power over the baseline's."""
        grid, responses = self.grid, self.responses[channels]
        capped = np.minimum(power.T, responses["cap"][:, None], dtype=np.float32, order="C")
        log_odds = grid.scores(grid.spectra(capped), self._filters[channels])
        log_odds += self._offsets[channels]
        total, joint = over_shifts(log_odds.reshape(len(channels), -1))
        posterior = joint.reshape(log_odds.shape).sum(axis=1, dtype=float)  # over the sizes
        middle, *ends = quantiles(posterior, grid.times, np.array([0.5, 0.05, 0.95]))
        middle += np.minimum((responses["error"] / _VAGUE) ** 2, 1) * (
            posterior @ grid.times - middle
        )
        onset = grid.first + middle - responses["lead"]
        reach = np.hypot(np.maximum((ends - middle) * [[-1], [1]], 0), Z_90 * responses["lead_sd"])
        return Bursts(onset, onset + reach * [[-1], [1]], total)

    def mean_onsets(self, channels: Array) -> Array:
        """Return the mean of these channels' true onsets, from the task window's first sample."""
        responses = self.responses[channels]
        bell = self.grid.prior(responses["middle"], responses["jitter"])[0]
        middle = bell @ self.grid.times / bell.sum(axis=1)
        return np.asarray(self.grid.first + middle - responses["lead"])

    def informative(self, channels: Array) -> Array:
        """Return whether single trials' onsets follow the true ones.

        They must do so even if the true onsets vary as little as the trials allow.
        """
        responses = self.responses[channels]
        least = responses["jitter"] * np.exp(-Z_90 * responses["jitter_sd"])
        explained = least**2 / (least**2 + responses["error"] ** 2 + self.grid.period**2)
        return np.asarray(
            (responses["trials"] > 0) & self.usable[channels] & (explained > _RELIABLE)
        )

    def _prepare(self, responses: Array, shapes: Array) -> tuple[Array, Array]:
        """Return the filters for the power, and the rest of the log odds."""
        grid, share = self.grid, responses["share"][:, None, None]
        filters, cost = grid.matched(sizes(responses) * shapes[:, None], share)
        jitter = responses["jitter"] * np.exp(responses["jitter_sd"] ** 2 / 2)
        jitter = np.hypot(jitter, _DOUBT * responses["error"] / np.sqrt(responses["trials"] + 1))
        bell, strays = grid.prior(responses["middle"], np.hypot(jitter, responses["middle_sd"]))
        prior = np.log(SIZE_SHARES[:, None] * (bell + strays)[:, None])
        return filters, (prior + responses["presence"][:, None, None] - cost).astype(np.float32)
