"""Where a trial's response began: the posterior under each channel's learned response.

A threshold crossing is late by an amount that depends on the response's size and slope, and in a
weak response it is mostly noise. The posterior mean is neither: where a trial says little, it stays
near the channel's usual onset, and its interval is as wide as the onsets' spread.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from stream_realign._arrays import Z_90, Array
from stream_realign._onsets.response import (
    GAIN,
    JITTER,
    MIDDLE,
    PRESENCE,
    SIZE_SD,
    SIZE_SHARES,
    SIZES,
    USUAL,
    Grid,
    gains,
)
from stream_realign._signal.shifts import mean_and_interval, over_shifts

# What is known of one channel's response. Times are seconds.
RESPONSE = np.dtype(
    [
        ("parameters", np.float64, len(USUAL)),
        ("share", np.float64),  # the independent samples in a step
        ("cap", np.float64),  # power beyond this is taken for an artefact
        ("trials", np.float64),  # that it was fitted to; 0 for a guess
        (
            "error",
            np.float64,
        ),  # the SD to which a typical trial alone fixes its onset; 0 if unknown
        ("lead", np.float64),  # from the onset to the middle of the rise
        ("lead_sd", np.float64),  # its uncertainty, which all trials share
        ("middle_sd", np.float64),  # the standard errors of two parameters
        ("jitter_sd", np.float64),
    ]
)
_RELIABLE = 0.3  # the share of the onsets' variance that the estimates must explain
_PRECISE = 0.05  # seconds: with an `error` below this, a trial's onset stands by itself
_STEADY = 0.25  # or else the error that all trials share, over the SD that the estimates explain


@dataclass(frozen=True)
class Bursts:
    """One trial on some channels. Times are seconds from the task window's first sample."""

    onset: Array  # (channels,), given that there was a response
    interval: Array  # (2, channels): 90 %
    log_odds: Array  # (channels,): that there was a response


def unknown_response(share: float) -> Array:
    """Return what is assumed before a fit: a brief burst of any size, anywhere in the window."""
    response = np.zeros((), RESPONSE)
    response["parameters"] = USUAL
    response["parameters"][[GAIN, SIZE_SD, JITTER, PRESENCE]] = np.log(6), 0, np.log(100), 0
    response["share"], response["cap"] = share, 200
    response["lead"], response["lead_sd"] = 0.007, 0.02
    return response


def mean_sd(responses: Array) -> Array:
    """Return the standard error of each response's mean onset."""
    return np.asarray(np.hypot(responses["middle_sd"], responses["lead_sd"]))


class BurstModel:
    """Holds a `RESPONSE` for each channel, ready to be matched with a trial."""

    def __init__(self, grid: Grid, channels: int) -> None:
        self.grid, self._size = grid, fft.next_fast_len(2 * grid.steps, real=True)
        unknown = unknown_response(grid.share)[None]
        self.responses = np.repeat(unknown, channels)
        self.usable = np.zeros(channels, bool)  # whether a trial's onset is better than none
        self._filters, self._offsets = (np.repeat(a, channels, 0) for a in self._prepare(unknown))

    def update(self, channels: Array, responses: Array) -> None:
        """Replace these channels' responses. The earlier array of `responses` is left as it was."""
        self.responses = self.responses.copy()
        self.responses[channels] = responses
        self._filters[channels], self._offsets[channels] = self._prepare(responses)
        jitter, error = np.exp(responses["parameters"][:, JITTER]), responses["error"]
        steady = mean_sd(responses) < _STEADY * jitter**2 / np.hypot(jitter, error)
        self.usable[channels] = (error < _PRECISE) | steady

    def estimate(self, power: Array, channels: Array) -> Bursts:
        """Find the responses in (steps, these channels) of power over the baseline's."""
        grid, responses = self.grid, self.responses[channels]
        capped = np.minimum(power.T, responses["cap"][:, None], dtype=np.float32, order="C")
        spectra = fft.rfft(capped, self._size)[:, None] * self._filters[channels]
        log_odds = fft.irfft(spectra, self._size)[..., : grid.steps] + self._offsets[channels]
        total, joint = over_shifts(log_odds.reshape(len(channels), -1))
        posterior = joint.reshape(log_odds.shape).sum(axis=1, dtype=float)  # over the sizes
        mean, reach = mean_and_interval(posterior, grid.times)
        onset = grid.first + mean - responses["lead"]
        reach = np.hypot(reach, Z_90 * responses["lead_sd"])
        return Bursts(onset, onset + reach * [[-1], [1]], total)

    def mean_onsets(self, channels: Array) -> Array:
        """Return the mean of these channels' true onsets, from the task window's first sample."""
        parameters = self.responses["parameters"][channels]
        bell = self.grid.prior(parameters[:, MIDDLE], np.exp(parameters[:, JITTER]))[0]
        middle = bell @ self.grid.times / bell.sum(axis=1)
        return np.asarray(self.grid.first + middle - self.responses["lead"][channels])

    def informative(self, channels: Array) -> Array:
        """Return whether single trials' onsets follow the true ones.

        They must do so even if the true onsets vary as little as the trials allow.
        """
        responses = self.responses[channels]
        least = np.exp(responses["parameters"][:, JITTER] - Z_90 * responses["jitter_sd"])
        explained = least**2 / (least**2 + responses["error"] ** 2 + self.grid.period**2)
        return np.asarray(
            (responses["trials"] > 0) & self.usable[channels] & (explained > _RELIABLE)
        )

    def _prepare(self, responses: Array) -> tuple[Array, Array]:
        """Return the spectra of the weights on the power, and the rest of the log odds."""
        grid, parameters = self.grid, responses["parameters"]
        excess = gains(parameters)[..., None] * grid.shapes(parameters)[:, None]
        share = responses["share"][:, None, None]
        weights = np.zeros((len(responses), len(SIZES), self._size))
        weights[..., np.arange(-grid.steps, grid.steps)] = share * excess / (1 + excess)
        jitter = np.exp(parameters[:, JITTER] + responses["jitter_sd"] ** 2 / 2)
        bell, strays = grid.prior(parameters[:, MIDDLE], np.hypot(jitter, responses["middle_sd"]))
        prior = np.log(SIZE_SHARES[:, None] * (bell + strays)[:, None])
        cost = share * grid.window_sums(np.log1p(excess))
        offsets = prior + parameters[:, PRESENCE, None, None] - cost
        return fft.rfft(weights).conj().astype(np.complex64), offsets.astype(np.float32)
