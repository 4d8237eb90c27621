"""A fitted classifier, and the log likelihood ratio that it gives an epoch.

A target adds a template to what every stimulus evokes, at an unknown shift, in noise that the
autoregression whitens. There are two templates: one locked to the marker, which does better with
few or weak trials, and a realigned one, whose likelihood is averaged over shifts. The ratio is a
weighted sum of theirs.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream_realign._arrays import Array
from stream_realign._detection.matched_filter import Filter, last_needed, on_raw_signal
from stream_realign._signal.lags import filtered
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.posterior import FINE, fine_shifts, upsampler
from stream_realign._signal.sample_weights import local_power, sample_weights
from stream_realign._signal.shifts import over_shifts
from stream_realign._signal.whitening import Whitener

LEAD_IN = 14  # samples before an epoch in which the high-pass filter settles
_LEAK = 0.92  # the pole of a first-order high-pass, at 0.85 Hz for 64 Hz
_DECAY = np.tril(_LEAK ** np.subtract.outer(np.arange(129), np.arange(129))).astype(np.float32)
_TAIL = 40  # samples in which that filter's response dies away
_ENOUGH = 0.99  # the share of the evidence after which a score is given
_MISSED, _MISTAKEN = 0.08, 0.02  # targets that draw no response, and others that draw one


@dataclass(frozen=True)
class Span:
    """The window, `width` samples from `start` after the marker, and how far it may move."""

    rate: float
    start: int
    width: int
    max_lag: int

    @classmethod
    def of(cls, layout: Layout) -> "Span":
        """Return the span that holds all the components, which then move as one."""
        start, stop = layout.extent.start, layout.extent.stop
        max_lag = min(start - AR_ORDER, layout.length - stop)
        return cls(layout.rate, layout.first + start, stop - start, max_lag)

    @property
    def first(self) -> int:
        """The first sample of an epoch, from the marker."""
        return self.start - self.max_lag - AR_ORDER - LEAD_IN

    @property
    def reach(self) -> int:
        """How many samples the window covers at one shift or another."""
        return self.width + 2 * self.max_lag

    @property
    def length(self) -> int:
        """How many samples a whole epoch has."""
        return LEAD_IN + AR_ORDER + self.reach


def high_passed(steps: Array) -> Array:
    """Return the signal without offset and drift, from its differences, (..., time, channels)."""
    samples, size = np.empty(steps.shape, np.float32), len(_DECAY) - 1
    for start in range(0, steps.shape[-2], size):
        block, rows = steps[..., start : start + size, :], slice(start, start + size)
        count = block.shape[-2]
        samples[..., rows, :] = _DECAY[:count, :count] @ block
        if start:
            samples[..., rows, :] += _DECAY[1 : count + 1, :1] * samples[..., start - 1 : start, :]
    return samples


def with_history(present: Array) -> Array:
    """Return which samples can be whitened: those whose `AR_ORDER` predecessors are present.

    After a gap, a filtered signal seems to leap, and whitening makes that larger than any response.
    """
    if present.all():
        return present
    return np.asarray(np.convolve(~present, np.ones(AR_ORDER + 1))[: len(present)] == 0)


def with_lapses(ratios: Array) -> Array:
    """Turn log ratios for a response into ones for a target, to which attention may lapse."""
    target = np.logaddexp(ratios + math.log(1 - _MISSED), math.log(_MISSED))
    return np.asarray(target - np.logaddexp(ratios + math.log(_MISTAKEN), math.log(1 - _MISTAKEN)))


@dataclass(frozen=True)
class Classifier:
    """The first axis of `filters`, `costs` and `baselines` is the template: locked, realigned."""

    span: Span
    whitener: Whitener
    limits: Array  # (2,): the local power up to which a sample has full weight
    filters: Array  # (2, width, channels): for whitened samples, giving a log ratio
    costs: Array  # (2, width): what each ordinary sample takes off that ratio
    baselines: Array  # (2, steps): each filter's mean score on other stimuli
    shifts: Array  # (steps,): the probability of each shift
    mixture: Array  # (3,): the weight of each template's ratio, and a constant
    headroom: float  # the AUC that twice as many trials are expected to add
    fit: float = 0.0  # the mean log likelihood of the held-out trials' classes
    prior_weight: float = 0.0  # of a prior's ratio, which is to be added to this one's

    @property
    def jitter(self) -> float:
        """The SD of the shift, in seconds."""
        return float(np.sqrt(self.shifts @ fine_shifts(self.span.max_lag) ** 2)) / self.span.rate

    @cached_property
    def needed(self) -> int:
        """How many of an epoch's samples hold nearly all the evidence."""
        lags = self.span.max_lag
        shifts = np.bincount(np.rint(fine_shifts(lags)).astype(int) + lags, self.shifts)
        evidence = self.mixture[0] * np.pad(self.costs[0], lags)
        evidence += self.mixture[1] * np.convolve(self.costs[1], shifts)
        spare = np.count_nonzero(np.cumsum(evidence[::-1]) < (1 - _ENOUGH) * evidence.sum())
        return self.span.length - int(spare)

    @cached_property
    def _sliding_costs(self) -> Array:
        """What each sample takes off each template's ratio at each shift, (2, reach, steps)."""
        lags = 2 * self.span.max_lag
        placed = [[np.pad(c, (lag, lags - lag)) for lag in range(lags + 1)] for c in self.costs]
        scale = 1 + self.baselines / (self.costs.sum(axis=1, keepdims=True) + 1e-30)
        fine = np.array(placed).mT @ upsampler(self.span.max_lag) * scale[:, None]
        return np.asarray(fine, np.float32)

    def matched_filter(self) -> Filter:
        """Return one linear filter for the raw signal, as `matched_filters` do.

        It ends with the window. It needs the whitener's `noise`.
        """
        template = np.tensordot(self.mixture[:2], self.filters, 1).astype(np.float32)
        template = template * (np.arange(len(template)) <= last_needed(template))[:, None]
        taps, rate, roughness, *_ = on_raw_signal(template, self.whitener)
        on_steps = high_passed(np.pad(taps, ((_TAIL, 0), (0, 0)))[::-1])[::-1]
        return Filter(-np.diff(np.pad(on_steps, ((1, 1), (0, 0))), axis=0), rate, roughness)

    def score(self, epochs: Array, present: Array) -> tuple[Array, Array]:
        """Return each epoch's log likelihood ratio, and its mean shift in samples if a target.

        `epochs` is (trials, time, channels), high-passed, from `span.first`. They may end early.
        `present`, (time,), is False where there is no signal.
        """
        span, epochs = self.span, epochs[:, LEAD_IN:]
        (white, raw), seen = self.whitener.both(epochs), epochs.shape[1] - AR_ORDER
        present = with_history(present)
        white *= present[LEAD_IN:, None]
        power = local_power(white, raw, span.rate)
        weights = (sample_weights(power, self.limits) * present[LEAD_IN:])[:, AR_ORDER:]
        weighted = np.zeros((len(epochs), span.reach, white.shape[2]), np.float32)
        weighted[:, :seen] = white[:, AR_ORDER:] * weights[..., None]
        ratios = np.array([filtered(weighted, each) for each in self.filters])
        ratios = ratios @ upsampler(span.max_lag) - weights @ self._sliding_costs[:, :seen]
        free, posterior = over_shifts(ratios[1], self.shifts)
        locked = ratios[0, :, span.max_lag * FINE]
        ratio = self.mixture[0] * locked + self.mixture[1] * free + self.mixture[2]
        return ratio, posterior @ fine_shifts(span.max_lag)
