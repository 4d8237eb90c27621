"""A classifier on a signal whose noise is not the one that it was fitted to.

A classifier of filtered data has never met the noise that the filter removed.
On the raw signal it would take every sample for an artefact, and give every marker a ratio of 0.
So that noise is added to its noise model, and its response is whitened anew.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array, Sliding, lower_median, median
from stream_realign._base.schedule import Schedule
from stream_realign._base.state import Evidence, Stateful
from stream_realign._classify.fitting import Fitted
from stream_realign._classify.model import LEAD_IN, Classifier
from stream_realign._signal.artefacts import gain_in_any_reference
from stream_realign._signal.lags import filtered
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.sample_weights import (
    OTHER_NOISE,
    local_power,
    power_limits,
    usual_excess,
)
from stream_realign._signal.whitening import GROUPS, fit_whitener

EPOCHS = 60  # from which today's noise is measured
_TODAY = 0.5  # the size of today's noise beside the fitted one, which rests on far more signal
_ROWS = 8000  # samples of the two together
_SETTLING = 40  # samples in which simulated noise reaches its usual size
_MOST_VARIANCE = 2.0  # times that on the fitted noise: today's epochs hold responses too
_CHI_MEDIAN = 0.455  # of a squared Gaussian
_JUDGED = 9  # the latest epochs, by which a stream's noise is judged
_SIZES = 100  # epochs from which the channels' gains are measured
_REFITS = Schedule(0.5, 5 * EPOCHS)


def noise_excess(classifier: Classifier, epochs: Array) -> float:
    """Return the `usual_excess` of high-passed epochs, (trials, time, channels)."""
    white, raw = classifier.whitener.both(epochs[:, LEAD_IN:])
    return usual_excess(local_power(white, raw, classifier.span.rate), classifier.limits)


def with_noise_of(classifier: Classifier, epochs: Array, fitted_to: Array) -> Classifier:
    """Return the classifier for the noise of high-passed epochs, (trials, time, channels).

    `fitted_to` is a sample of its own signal, in the same form, by which the gain is judged.
    """
    epochs = epochs[:, LEAD_IN:]
    count, length, channels = epochs.shape
    repeats = max(_ROWS // (count * length), 1)
    shape = repeats * count, _SETTLING + length, channels
    white_noise = np.random.default_rng(0).standard_normal(shape)
    fitted_noise = classifier.whitener.inverse(white_noise)[:, -length:]
    gain = gain_in_any_reference(epochs, fitted_to)

    both = gain * fitted_noise + _TODAY * np.tile(epochs, (repeats, 1, 1))
    numbers = np.arange(len(both)) % max(count, GROUPS)  # an epoch is held out with its repeats
    whitener = fit_whitener(list(zip(numbers.tolist(), both, strict=True)))
    white = whitener.held_out(epochs, 0)
    power = local_power(white, whitener.scaled(epochs), classifier.span.rate)
    white_as_fitted = whitener(gain * fitted_noise)

    # A filter is its response over the variance of its score, and a cost is half their product.
    new_filters = np.zeros_like(classifier.filters)
    new_costs = np.zeros_like(classifier.costs)
    for k, weights in enumerate(classifier.filters):
        then = 2 * classifier.costs[k].sum() / (np.square(weights).sum() + 1e-30)
        response = gain * classifier.whitener.inverse(then * weights[None])[0]
        response = whitener(response)[AR_ORDER:]
        least = then * _score_variance(white_as_fitted, response)
        now = np.clip(_score_variance(white, response), least, _MOST_VARIANCE * least) + 1e-30
        new_filters[k] = response / now
        new_costs[k] = np.square(response).sum(axis=1) / now / 2

    kept = new_costs.sum(axis=1, keepdims=True) / (
        classifier.costs.sum(axis=1, keepdims=True) + 1e-30
    )
    return replace(
        classifier,
        whitener=replace(whitener, taps=whitener.taps[-1:]),
        limits=power_limits(power),
        filters=new_filters,
        costs=new_costs,
        baselines=classifier.baselines * kept,
    )


def _score_variance(white: Array, response: Array) -> float:
    """Return that of a response of unit energy, at every lag of whitened epochs."""
    lacking = max(AR_ORDER + len(response) - white.shape[1], 0)
    padded = np.pad(white[:, AR_ORDER:], ((0, 0), (0, lacking), (0, 0)))
    squares = np.square(filtered(padded, response))
    return median(squares.ravel()) / _CHI_MEDIAN / (float(np.square(response).sum()) + 1e-30)


class Seen(NamedTuple):
    """One marker's signal, as a classifier has read it."""

    sizes: Array  # (channels,): the usual differences, before any change of gain
    epoch: Array  # (time, channels), high-passed
    present: Array  # (time,)


class TodaysNoise(Stateful):
    """What a stream's gain and noise are like to one classifier that is no longer refitted."""

    _sizes: Evidence[Sliding]  # the channels' usual differences in the latest epochs
    _excesses: Evidence[Sliding]  # of the latest epochs that do not overlap
    _epochs: Evidence[Sliding | None]  # those of them whose noise was another
    _count: Evidence[int]  # how many of those there have been
    _adapted_to: Evidence[Array | None]  # the epochs that `classifier` has its noise from
    _last_time: Evidence[float | None]  # of the last epoch that was judged

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted.classifier
        self._fitted_to = fitted.cleaner.reference[None]
        self._sizes = Sliding(np.zeros((0, len(fitted.cleaner.sizes)), np.float32))
        self._excesses = Sliding(np.zeros(0))
        self._epochs = None
        self._count = 0
        self._adapted_to = None
        self._last_time = None
        self._adapted: Classifier | None = None

    def after_loading(self, same_session: bool) -> None:
        self._adapt_to(self._adapted_to)

    @property
    def differs(self) -> bool:
        return self._adapted is not None

    @property
    def classifier(self) -> Classifier:
        return self._adapted or self._fitted

    def usual_sizes(self, latest: Array | None = None) -> Array:
        """Return the channels' usual differences; 0 for those that are not known."""
        rows = self._sizes.rows if latest is None else np.vstack([self._sizes.rows, latest])
        return np.fmax(lower_median(rows), 0) if len(rows) else np.zeros(rows.shape[1], "f")

    def add(self, seen: Seen, time: float) -> None:
        """Take what the classifier has seen of a marker at this time."""
        self._sizes.append(seen.sizes, _SIZES)
        epoch = seen.epoch
        if not seen.present.all():
            return
        seconds = (len(epoch) - LEAD_IN) / self._fitted.span.rate
        if self._last_time is not None and abs(time - self._last_time) < seconds:
            return
        self._last_time = time
        excess = noise_excess(self._fitted, epoch[None])
        self._excesses.append(np.array(excess), _JUDGED)
        if excess > OTHER_NOISE:
            self._epochs = self._epochs or Sliding(epoch[None][:0])
            self._epochs.append(epoch, EPOCHS)
            self._count += 1

        refit_is_due = excess > OTHER_NOISE and _REFITS.falls_on(self._count)
        if not self._epochs or lower_median(self._excesses.rows) <= OTHER_NOISE:
            self._adapt_to(None)
        elif refit_is_due or not self._adapted:
            self._adapt_to(self._epochs.rows.copy())

    def _adapt_to(self, epochs: Array | None) -> None:
        self._adapted_to = epochs
        self._adapted = None
        if epochs is not None:
            self._adapted = with_noise_of(self._fitted, epochs, self._fitted_to)
