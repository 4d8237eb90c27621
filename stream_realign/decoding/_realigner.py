"""Realignment as a step of a scikit-learn pipeline."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin

from stream_realign._acquisition.named_epochs import NamedEpochs
from stream_realign._acquisition.plan import shifted_span
from stream_realign._adapters.epochs import one_each
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._latency.batch import kept_epochs
from stream_realign._latency.cleaning import Recorded
from stream_realign._latency.final_fit import FinalFit
from stream_realign._signal.layout import Layout
from stream_realign._signal.waveforms import shifted
from stream_realign.decoding._on_epochs import Cut, OnEpochs


class Realigner(TransformerMixin, OnEpochs):
    """Shift each epoch so that its response lies at the mean latency.

    Latencies are estimated by `bayes`, from the template that `fit` learned. An epoch with no clear
    response is hardly moved.

    Parameters
    ----------
    window : (float, float), optional
        Where the response lies, in seconds. By default 0.05 to 0.7, as far as the epochs reach.
    max_shift : float
        How far a trial may move it, in seconds.
    sfreq : float, optional
        The sampling rate in Hz. It is needed for arrays; `mne.Epochs` have their own.
    tmin : float
        The time of an array's first sample.

    Attributes
    ----------
    anchor_ : float
        Where the response's main peak lies after realignment, in seconds.
    jitter_ : float
        The SD of the training trials' estimated latencies, in seconds.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> times, peaks = np.arange(-0.3, 0.9, 0.01), rng.normal(0.35, 0.05, (60, 1, 1))
    >>> X = rng.normal(size=(60, 4, 120)) + 2 * np.exp(-0.5 * ((times - peaks) / 0.03) ** 2)
    >>> realigner = Realigner(sfreq=100, tmin=-0.3).fit(X[:40])
    >>> realigner.transform(X[40:]).shape
    (20, 4, 120)
    >>> bool(np.corrcoef(realigner.latencies(X[40:]), peaks[40:, 0, 0])[0, 1] > 0.9)
    True
    """

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Learn the template and the noise.

        Parameters
        ----------
        X : array_like, shape (trials, channels, times), or mne.Epochs
            Three epochs or more.
        y : array_like, shape (trials,), optional
            If it holds two classes and one is at most half as frequent as the other, as in an
            oddball, only the rare one is learned from. Otherwise all epochs are.

        Returns
        -------
        Realigner
            This transformer.
        """
        given, align = self._begin(X)
        rows = np.ones(len(given.samples), bool)
        if y is not None:
            labels = one_each(y, len(rows), "y")
            classes, counts = np.unique(labels, return_counts=True)
            if len(classes) == 2 and 2 * counts.min() <= counts.max():
                rows = labels == classes[counts.argmin()]
        samples = given.samples[rows]
        if len(samples) < 3:
            raise UserError(f"A template needs 3 trials or more, and there are {len(samples)}.")
        layout = given.layout(align)
        eog = {name: channel[rows] for name, channel in given.eog.items()}
        mirrored = _mirrored(replace(given, samples=samples, eog=eog), layout)
        final = FinalFit(align, kept_epochs(mirrored, layout, [""] * len(samples)))
        self._estimator, self._ramp = final.estimator, final.ramp[layout.lead :]
        self._cleaning = final.surroundings.cleaning
        self.anchor_ = float(final.anchors[0])
        self.jitter_ = float(final.estimates.shifts.std() / layout.rate)
        return self

    def latencies(self, X: ArrayLike) -> Array:
        """Return where the response's main peak lies in each epoch.

        Parameters
        ----------
        X : array_like, shape (trials, channels, times), or mne.Epochs
            Epochs like those in `fit`.

        Returns
        -------
        ndarray, shape (trials,)
            Seconds from the marker.
        """
        return self._shifts(self._like_the_fitted(X)) + self.anchor_

    def transform(self, X: ArrayLike) -> Array:
        """Return the realigned epochs.

        Parameters
        ----------
        X : array_like, shape (trials, channels, times), or mne.Epochs
            Epochs like those in `fit`.

        Returns
        -------
        ndarray, shape (trials, channels, times)
            On the same time axis. What is shifted in from outside repeats the edge's sample.
        """
        given = self._like_the_fitted(X)
        moved = shifted(given.samples, self._shifts(given) * given.sfreq, 0, len(given.times))
        result = np.ascontiguousarray(moved.mT, float)
        if not self._named:
            return result
        axis = NamedEpochs(moved[:0], given.sfreq, given.tmin, self._fitted.channels)
        return Cut.of(result, axis)

    def _shifts(self, given: NamedEpochs) -> Array:
        layout = self._estimator.layout
        mirrored = _mirrored(given, layout)
        recorded = [
            Recorded("", epoch.whole, eog=mirrored.eog_at(layout, trial))
            for trial, epoch in enumerate(mirrored.at(layout))
        ]
        epochs = np.array([self._cleaning(each, layout)[layout.lead :] for each in recorded])
        shifts = self._estimator.estimate(epochs - self._ramp).shifts
        return np.asarray(shifts[:, 0] / layout.rate, float)


def _mirrored(given: NamedEpochs, layout: Layout) -> NamedEpochs:
    """Mirror the epochs' ends as far as the window can move."""
    low, high = (np.array(shifted_span(layout)) - given.tmin) * given.sfreq
    before, after = max(math.ceil(-low), 0), max(math.ceil(high) + 1 - len(given.times), 0)
    padded = np.pad(given.samples, ((0, 0), (before, after), (0, 0)), "reflect")
    eog = {
        name: np.pad(rows, ((0, 0), (before, after)), "reflect") for name, rows in given.eog.items()
    }
    return NamedEpochs(
        padded, given.sfreq, given.tmin - before / given.sfreq, given.channels, eog=eog
    )
