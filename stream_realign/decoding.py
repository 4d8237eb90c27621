"""Estimators for scikit-learn pipelines, on epochs of shape (trials, channels, times).

They need scikit-learn: ``pip install "stream-realign[decoding]"``.
"""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stream_realign._acquisition.epoch import level, repair_matrix
from stream_realign._acquisition.named_epochs import NamedEpochs
from stream_realign._acquisition.plan import shifted_span
from stream_realign._adapters.epochs import as_samples, finite, one_each, read_epochs
from stream_realign._arrays import Array
from stream_realign._classify.fitting import FEWEST, fit_classifier
from stream_realign._classify.model import Span, high_passed
from stream_realign._errors import UserError
from stream_realign._latency.batch import kept_epochs
from stream_realign._latency.final import Final
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.resampling import resample
from stream_realign._signal.waveforms import shifted
from stream_realign._validation import convert, listing
from stream_realign.config import Align

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        'stream_realign.decoding needs scikit-learn: pip install "stream-realign[decoding]"'
    ) from error

__all__ = ["LatencyClassifier", "Realigner"]

_WINDOW = (0.05, 0.7)
_AT_ONCE = 64  # epochs that are scored together
_RARE = 2 / 3  # a class with a larger share of the trials is not the one with the added response
_TO_REPAIR = 30  # epochs that are kept, to predict a channel that turns bad from the others


class _OnEpochs(BaseEstimator):
    """The settings that both estimators have, and the checking of their epochs."""

    def __init__(
        self,
        window: tuple[float, float] | None = None,
        max_shift: float = 0.15,
        *,
        sfreq: float | None = None,
        tmin: float = 0.0,
    ) -> None:
        self.window, self.max_shift, self.sfreq, self.tmin = window, max_shift, sfreq, tmin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _begin(self, epochs: Any) -> tuple[NamedEpochs, Align]:
        """Note the epochs' time axis and channels, and return the settings that suit them."""
        given, named = _read(epochs, self.sfreq, self.tmin)
        sfreq, tmin, tmax = given.sfreq, given.tmin, given.times[-1]
        default = max(_WINDOW[0], tmin), min(_WINDOW[1], tmax)
        window = np.asarray(default if self.window is None else self.window).tolist()
        component = {"window": window, "max_shift": np.asarray(self.max_shift).tolist()}
        try:
            align = convert({"components": {"response": component}}, Align, "align")
            given.layout(align)
        except UserError as error:
            raise UserError(f"{error} The epochs run from {tmin:g} to {tmax:g} s.") from None
        if window[0] < tmin - 1.5 / sfreq or window[1] > tmax + 1.5 / sfreq:
            raise UserError(
                f"The window, {window[0]:g} to {window[1]:g} s, is not within the epochs, which "
                f"run from {tmin:g} to {tmax:g} s. Check `tmin` and `sfreq`, or narrow the window."
            )
        few = given.samples[
            :: len(given.samples) // _TO_REPAIR + 1 if named else len(given.samples)
        ]
        self._fitted, self._named = (
            NamedEpochs(few - level(few), sfreq, tmin, given.channels),
            named,
        )
        self.n_features_in_ = len(given.channels)
        return given, align

    def _like_the_fitted(self, epochs: Any) -> NamedEpochs:
        """Return epochs on the fitted channels. One that is now marked bad is predicted."""
        check_is_fitted(self, "jitter_")
        fitted = self._fitted
        given, _ = _read(epochs, fitted.sfreq, fitted.tmin, fitted.names if self._named else None)
        (times, channels), samples = fitted.samples.shape[1:], given.samples
        same_axis = np.allclose([given.sfreq, given.tmin], [fitted.sfreq, fitted.tmin])
        if samples.shape[1:] != (times, channels) or not same_axis:
            raise UserError(
                f"This was fitted to epochs of {channels} channels and {times} samples at "
                f"{fitted.sfreq:g} Hz from {fitted.tmin:g} s; these have {samples.shape[2]} "
                f"channels and {samples.shape[1]} samples from {given.tmin:g} s. Cut both alike."
            )
        if (bad := np.array([channel.bad for channel in given.channels])).all():
            raise UserError(f"All the fitted channels are marked bad: {listing(fitted.names)}.")
        if bad.any():
            donors, matrix = repair_matrix(fitted.samples, bad)
            samples[..., bad] = samples[..., donors] @ matrix
        return given


class LatencyClassifier(ClassifierMixin, _OnEpochs):
    """Tell two classes of epoch apart by a response whose latency varies.

    This is the model behind the service's `score`. A class that is at most half as frequent as the
    other is taken to have the added response. Otherwise each is tried, and the one that predicts
    held-out trials better is kept. The epochs need no filter, baseline or artefact rejection.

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
        present = np.tile(np.pad(present, rows[1]), len(epochs))
        fits = {
            sign: fit_classifier(joined, present, markers, labels == classes[int(sign > 0)], span)
            for sign in (1, -1)
            if counts[int(sign > 0)] < _RARE * len(labels)
        }
        self._sign = max(fits, key=lambda sign: fits[sign].fit)
        self._classifier = fits[self._sign]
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
        parts = np.array_split(samples, math.ceil(len(samples) / _AT_ONCE))
        classifier = self._classifier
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

    def _high_passed(self, samples: Array, span: Span) -> tuple[Array, Array]:
        """Return the epochs on the classifier's time axis, and where on it they have samples."""
        sfreq, tmin = self._fitted.sfreq, self._fitted.tmin
        step = sfreq / span.rate
        rows = (span.first - 1 + np.arange(span.length + 1)) * step - tmin * sfreq
        present = (rows[:-1] >= 0) & (rows[1:] <= samples.shape[1] - 1)
        read = np.array([resample(trial, rows[0], step, len(rows), trial[0]) for trial in samples])
        return high_passed(np.diff(read, axis=1) * present[:, None]) * present[:, None], present


class Realigner(TransformerMixin, _OnEpochs):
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
        samples = given.samples
        if y is not None:
            labels = one_each(y, len(samples), "y")
            classes, counts = np.unique(labels, return_counts=True)
            if len(classes) == 2 and 2 * counts.min() <= counts.max():
                samples = samples[labels == classes[counts.argmin()]]
        if len(samples) < 3:
            raise UserError(f"A template needs 3 trials or more, and there are {len(samples)}.")
        layout = given.layout(align)
        mirrored = _mirrored(replace(given, samples=samples), layout)
        final = Final(align, kept_epochs(mirrored, layout, [""] * len(samples)))
        self._estimator, self._ramp = final.estimator, final.ramp[layout.lead :]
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
        named, channels = result.view(_Cut), self._fitted.channels
        named.axis = NamedEpochs(moved[:0], given.sfreq, given.tmin, channels)
        return named

    def _shifts(self, given: NamedEpochs) -> Array:
        layout = self._estimator.layout
        epochs = np.array([epoch.samples for epoch in _mirrored(given, layout).at(layout)])
        shifts = self._estimator.estimate(epochs - self._ramp).shifts
        return np.asarray(shifts[:, 0] / layout.rate, float)


class _Cut(np.ndarray[Any, Any]):
    """An array of epochs that tells the next step of a pipeline its time axis and channels."""

    axis: NamedEpochs | None = None


def _mirrored(given: NamedEpochs, layout: Layout) -> NamedEpochs:
    """Mirror the epochs' ends as far as the window can move."""
    low, high = (np.array(shifted_span(layout)) - given.tmin) * given.sfreq
    before, after = max(math.ceil(-low), 0), max(math.ceil(high) + 1 - len(given.times), 0)
    padded = np.pad(given.samples, ((0, 0), (before, after), (0, 0)), "reflect")
    return NamedEpochs(padded, given.sfreq, given.tmin - before / given.sfreq, given.channels)


def _read(
    epochs: Any, sfreq: float | None, tmin: float, names: list[str] | None = None
) -> tuple[NamedEpochs, bool]:
    """Return the epochs, on the channels with these `names` if theirs have any, and whether so."""
    if isinstance(epochs, _Cut) and epochs.axis and names in (None, epochs.axis.names):
        return replace(epochs.axis, samples=finite(as_samples(epochs, 1))), True
    parts = epochs if isinstance(epochs, list) and epochs else [epochs]
    if not hasattr(parts[0], "ch_names") or not hasattr(parts[0], "events"):
        return read_epochs(epochs, sfreq, tmin, fewest=1), False
    if lacking := [name for name in names or () if name not in parts[0].ch_names]:
        raise UserError(f"This was fitted to the channels {listing(lacking)}, which these lack.")
    # scikit-learn splits `mne.Epochs` into lists of them.
    read = [read_epochs(part, None, None, names, fewest=1) for part in parts]
    samples = np.concatenate([part.samples for part in read])
    return NamedEpochs(samples, read[0].sfreq, read[0].tmin, read[0].channels), True
