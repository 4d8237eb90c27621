"""The classifier behind `score`, as a scikit-learn estimator."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import ClassifierMixin

from stream_realign._adapters.epochs import one_each
from stream_realign._arrays import Array
from stream_realign._classify import noise
from stream_realign._classify.fitting import FEWEST, fit_classifier
from stream_realign._classify.model import LEAD_IN, Classifier, Span, high_passed
from stream_realign._errors import UserError
from stream_realign._signal.artefacts import plain_gain
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.rank import projector_of
from stream_realign._signal.resampling import resample
from stream_realign._signal.sample_weights import OTHER_NOISE
from stream_realign.decoding._on_epochs import OnEpochs

_AT_ONCE = 64  # epochs that are scored together
_TO_COMPARE = 10  # epochs that are kept, to judge the gain of later ones
_FOR_THE_RANK = 20_000  # samples
_RARE = 2 / 3  # a class with a larger share of the trials is not the one with the added response


class LatencyClassifier(ClassifierMixin, OnEpochs):
    """Tell two classes of epoch apart by a response whose latency varies.

    This is the model behind the service's `score`. A class that is at most half as frequent as the
    other is taken to have the added response. Otherwise each is tried, and the one that predicts
    held-out trials better is kept. The epochs need no filter, baseline or artefact rejection.

    If the fitted epochs had an average reference, later ones get it too. If later ones have other
    noise that the fitted ones lacked, as when those were filtered, it is measured on the epochs of
    each call. That works best on many at a time.

    Parameters
    ----------
    window : (float, float), optional
        Where the response lies, in seconds. By default 0.05 to 0.7, as far as the epochs reach.
    max_shift : float
        How far a trial may move it, in seconds. How far trials do move it is learned.
    sfreq : float, optional
        The sampling rate in Hz. It is needed for arrays; `mne.Epochs` have their own.
    tmin : float
        The time of an array's first sample. Epochs from -0.3 to 0.9 s suit the default window.

    Attributes
    ----------
    classes_ : ndarray, shape (2,)
        The labels, sorted.
    intercept_ : float
        The log odds of ``classes_[1]`` in training. `decision_function` less this is the log
        likelihood ratio, which adds up over repeated stimuli.
    jitter_ : float
        The SD of the response's latency, in seconds.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> times, y = np.arange(-0.3, 0.9, 0.01), np.arange(200) % 4 == 0
    >>> peaks = rng.normal(0.35, 0.04, (200, 1, 1))
    >>> X = rng.normal(size=(200, 4, 120))
    >>> X[y] += np.exp(-0.5 * ((times - peaks[y]) / 0.04) ** 2)
    >>> model = LatencyClassifier(sfreq=100, tmin=-0.3).fit(X[:100], y[:100])
    >>> model.score(X[100:], y[100:]) > 0.9
    True
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn the response, the noise and the jitter.

        Parameters
        ----------
        X : array_like, shape (trials, channels, times), or mne.Epochs
            The epochs, best in the order in which they were recorded.
        y : array_like, shape (trials,)
            Two labels, with five trials or more of each.

        Returns
        -------
        LatencyClassifier
            This classifier.
        """
        given, align = self._begin(X)
        samples = given.samples
        classes, counts = np.unique(labels := one_each(y, len(samples), "y"), return_counts=True)
        if len(classes) != 2 or counts.min() < FEWEST:
            found = dict(zip(classes[:5].tolist(), counts.tolist(), strict=False))
            raise UserError(
                f"`y` must hold two classes with {FEWEST} trials or more of each, but has "
                f"{len(classes)}: {found}. For more classes, wrap this in `OneVsRestClassifier`."
            )
        span = Span.of(given.layout(align))
        epochs, present = self._high_passed(samples, span)
        if not epochs.any():
            raise UserError("The epochs are flat in the window. Check the channels and `tmin`.")
        rows = ((0, 0), (0, AR_ORDER), (0, 0))  # so that no epoch is read as the next one's past
        joined = np.pad(epochs, rows).reshape(-1, samples.shape[2])
        markers = np.arange(len(epochs)) * (span.length + AR_ORDER) - span.first
        in_an_epoch = present
        present = np.tile(np.pad(present, rows[1]), len(epochs))
        fits = {
            sign: fit_classifier(joined, present, markers, labels == classes[int(sign > 0)], span)
            for sign in (1, -1)
            if counts[int(sign > 0)] < _RARE * len(labels)
        }
        self._sign = max(fits, key=lambda sign: fits[sign].fit)
        self._classifier = fits[self._sign]
        self._projector = projector_of(joined[:: len(joined) // _FOR_THE_RANK + 1])
        self._fitted_to = epochs[:: math.ceil(len(epochs) / _TO_COMPARE), in_an_epoch]
        self.classes_, self.intercept_ = classes, math.log(counts[1] / counts[0])
        self.jitter_ = self._classifier.jitter
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        """Return the log odds of ``classes_[1]``.

        Parameters
        ----------
        X : array_like, shape (trials, channels, times), or mne.Epochs
            Epochs like those in `fit`.

        Returns
        -------
        ndarray, shape (trials,)
            The log likelihood ratio, averaged over latency, plus `intercept_`.
        """
        samples = self._like_the_fitted(X).samples
        if self._projector is not None:
            samples = (samples - samples[:, :1]) @ self._projector
        samples = samples / self._gain_of(samples)
        classifier = self._for_the_noise_of(samples)
        parts = np.array_split(samples, math.ceil(len(samples) / _AT_ONCE))
        ratios = [classifier.score(*self._high_passed(p, classifier.span))[0] for p in parts]
        return self._sign * np.concatenate(ratios, dtype=float) + self.intercept_

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : array_like, shape (trials, channels, times), or mne.Epochs
            Epochs like those in `fit`.

        Returns
        -------
        ndarray, shape (trials, 2)
            In the order of `classes_`, if they are as frequent as in training.
        """
        return np.asarray(special.expit(self.decision_function(X)[:, None] * [-1, 1]))

    def predict(self, X: ArrayLike) -> Array:
        """Return the more probable class.

        Parameters
        ----------
        X : array_like, shape (trials, channels, times), or mne.Epochs
            Epochs like those in `fit`.

        Returns
        -------
        ndarray, shape (trials,)
            One of `classes_` for each epoch.
        """
        second = self.decision_function(X) > 0
        return np.asarray(self.classes_[second.astype(int)])

    def _gain_of(self, samples: Array) -> float:
        """Return how many times as large as the fitted epochs these are, if that is all."""
        some = samples[:: math.ceil(len(samples) / noise.EPOCHS)]
        if len(some) < FEWEST:  # a few may be large by chance
            return 1.0
        epochs, present = self._high_passed(some, self._classifier.span)
        return plain_gain(epochs[:, present], self._fitted_to)

    def _for_the_noise_of(self, samples: Array) -> Classifier:
        """Return the fitted classifier, unless these epochs have noise that it has never met."""
        classifier = self._classifier
        some = samples[:: math.ceil(len(samples) / noise.EPOCHS)]
        epochs, present = self._high_passed(some, classifier.span)
        first, last = np.flatnonzero(present)[[0, -1]]
        epochs = epochs[:, max(first - LEAD_IN, 0) : last + 1]
        if epochs.shape[1] <= LEAD_IN + 2 * AR_ORDER:
            return classifier
        # A few epochs may be artefacts by chance, so they must be further off.
        limit = OTHER_NOISE * max(FEWEST / len(epochs), 1)
        if noise.noise_excess(classifier, epochs) > limit:
            return noise.with_noise_of(classifier, epochs, self._fitted_to)
        return classifier

    def _high_passed(self, samples: Array, span: Span) -> tuple[Array, Array]:
        """Return the epochs on the classifier's time axis, and where on it they have samples."""
        sfreq, tmin = self._fitted.sfreq, self._fitted.tmin
        step = sfreq / span.rate
        rows = (span.first - 1 + np.arange(span.length + 1)) * step - tmin * sfreq
        present = (rows[:-1] >= 0) & (rows[1:] <= samples.shape[1] - 1)
        read = np.array([resample(trial, rows[0], step, len(rows), trial[0]) for trial in samples])
        return high_passed(np.diff(read, axis=1) * present[:, None]) * present[:, None], present
