"""A classifier on a signal whose noise is not the one that it was fitted to.

A classifier of re-referenced or filtered data has never met the noise that the cleaning removed.
On the raw signal it would take every sample for an artefact, and give every marker a ratio of 0.
So that noise is added to its noise model, and its response is whitened anew.
"""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array, Sliding, lower_median, median
from stream_realign._base.schedule import Schedule
from stream_realign._base.state import Evidence, Stateful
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
from stream_realign._signal.whitening import fit_whitener

EPOCHS = 60  # from which today's noise is measured
_TODAY = 0.5  # the size of today's noise beside the fitted one, which rests on far more signal
_ROWS = 8000  # samples of the two together
_SETTLING = 40  # samples in which simulated noise reaches its usual size
_CHI_MEDIAN = 0.455  # of a squared Gaussian
_JUDGED = 9  # the latest epochs, by which a stream's noise is judged
_REFITS = Schedule(0.5, 5 * EPOCHS)


def noise_excess(classifier: Classifier, epochs: Array) -> float:
    """Return the `usual_excess` of high-passed epochs, (trials, time, channels)."""
    white, raw = classifier.whitener.both(epochs[:, LEAD_IN:])
    return usual_excess(local_power(white, raw, classifier.span.rate), classifier.limits)


def with_noise_of(classifier: Classifier, epochs: Array) -> Classifier:
    """Return the classifier for the noise of high-passed epochs, (trials, time, channels)."""
    epochs = epochs[:, LEAD_IN:]
    count, length, channels = epochs.shape
    repeats = max(_ROWS // (count * length), 1)
    shape = repeats * count, _SETTLING + length, channels
    white_noise = np.random.default_rng(0).standard_normal(shape)
    fitted_noise = classifier.whitener.inverse(white_noise)[:, -length:]
    gain = gain_in_any_reference(epochs, fitted_noise)

    both = gain * fitted_noise + _TODAY * np.tile(epochs, (repeats, 1, 1))
    whitener = fit_whitener([(row % count, noise) for row, noise in enumerate(both)])
    white = whitener.held_out(epochs, 0)
    power = local_power(white, whitener.scaled(epochs), classifier.span.rate)

    # A filter is its response over the variance of its score, and a cost is half their product.
    filters = []
    for weights, costs in zip(classifier.filters, classifier.costs, strict=True):
        variance = 2 * costs.sum() / (np.square(weights).sum() + 1e-30)
        response = gain * classifier.whitener.inverse(variance * weights[None])[0]
        response = whitener(response)[AR_ORDER:]
        scores = filtered(np.pad(white[:, AR_ORDER:], _to_hold(response, white)), response)
        variance = median(np.square(scores).ravel()) / _CHI_MEDIAN / np.square(response).sum()
        filters.append((response / variance, np.square(response).sum(axis=1) / variance / 2))
    new_weights, new_costs = map(np.array, zip(*filters, strict=True))

    kept = new_costs.sum(axis=1, keepdims=True) / (classifier.costs.sum(axis=1, keepdims=True))
    return replace(
        classifier,
        whitener=replace(whitener, taps=whitener.taps[-1:]),
        limits=power_limits(power),
        filters=new_weights.astype(np.float32),
        costs=new_costs,
        baselines=classifier.baselines * kept,
    )


def _to_hold(response: Array, white: Array) -> list[tuple[int, int]]:
    """Return the padding with which epochs that end early are as long as a response."""
    return [(0, 0), (0, max(len(response) + AR_ORDER - white.shape[1], 0)), (0, 0)]


class TodaysNoise(Stateful):
    """What a stream's noise is like to one classifier that is no longer refitted."""

    _excesses: Evidence[Sliding]  # of the latest epochs that do not overlap
    _epochs: Evidence[Sliding | None]  # those of them whose noise was another
    _count: Evidence[int]  # how many of those there have been

    def __init__(self, classifier: Classifier) -> None:
        self._fitted = classifier
        self._excesses = Sliding(np.zeros(0))
        self._epochs = None
        self._count = 0
        self._last_time = -np.inf
        self._adapted: Classifier | None = None

    def after_loading(self, same_session: bool) -> None:
        self._adapt(refit=True)

    @property
    def differs(self) -> bool:
        return self._adapted is not None

    @property
    def classifier(self) -> Classifier:
        return self._adapted or self._fitted

    def add(self, epoch: Array, time: float) -> None:
        """Take the high-passed epoch, (time, channels), of a marker at this time."""
        if abs(time - self._last_time) * self._fitted.span.rate < len(epoch) - LEAD_IN:
            return
        self._last_time = time
        excess = noise_excess(self._fitted, epoch[None])
        self._excesses.append(np.array(excess), _JUDGED)
        if excess > OTHER_NOISE:
            self._epochs = self._epochs or Sliding(epoch[None][:0])
            self._epochs.append(epoch, EPOCHS)
            self._count += 1
        self._adapt(refit=excess > OTHER_NOISE and _REFITS.falls_on(self._count))

    def _adapt(self, refit: bool) -> None:
        if not self._epochs or lower_median(self._excesses.rows) <= OTHER_NOISE:
            self._adapted = None
        elif refit or not self._adapted:
            self._adapted = with_noise_of(self._fitted, self._epochs.rows)
