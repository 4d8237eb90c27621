"""Two classifiers that the field uses for spellers, with the filtering that suits them.

toeplitzlda pins an old numpy, so install it with `pip install --no-deps toeplitzlda blockmatrix`.
"""

import numpy as np
from scipy import signal

from stream_realign._arrays import Array
from stream_realign._recording import Recording

_BAND, _RATE, _LENGTH = (0.5, 12.0), 32.0, 0.8
_CLIPPED = 99  # the percentile of each channel's size


def peer_epochs(recording: Recording) -> Array:
    """Filter each run causally and cut (trials, channels, times) from the markers."""
    sections = signal.butter(2, _BAND, "bandpass", fs=recording.rate, output="sos")
    runs = np.split(recording.samples, np.flatnonzero(np.diff(recording.stamps) > 10) + 1)
    samples = np.concatenate([signal.sosfilt(sections, run - run[0], axis=0) for run in runs])
    rising = np.maximum.accumulate(recording.stamps)
    rows = np.interp([time for time, _ in recording.markers], rising, np.arange(len(rising)))
    rows = rows[:, None] + np.arange(0, _LENGTH, 1 / _RATE) * recording.rate
    return samples.take(np.rint(rows).astype(int), axis=0, mode="clip").mT


def toeplitz_lda(epochs: Array, targets: Array, learned: int) -> Array:
    """Learn from the first trials, and return the others' log likelihood ratios."""
    from toeplitzlda.classification import ToeplitzLDA

    limit = np.percentile(np.abs(epochs[:learned]), _CLIPPED, axis=(0, 2))[:, None]
    features = np.clip(epochs, -limit, limit).mT.reshape(len(epochs), -1)
    train, labels = features[:learned], targets[:learned]
    model = ToeplitzLDA(n_channels=epochs.shape[1])
    model.fit(train, labels.astype(int))
    scores = features @ (model.coef_[1] - model.coef_[0])  # its `decision_function` is broken
    means = [scores[:learned][labels == label].mean() for label in (False, True)]
    variance = np.var(scores[:learned] - np.take(means, labels))
    return np.asarray((scores[learned:] - np.mean(means)) * (means[1] - means[0]) / variance)


def xdawn(epochs: Array, targets: Array, learned: int) -> Array:
    """Likewise for xDAWN covariances, the tangent space and logistic regression."""
    from pyriemann.estimation import XdawnCovariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    covariances = XdawnCovariances(
        min(4, epochs.shape[1] // 2), estimator="lwf", xdawn_estimator="lwf"
    )
    model = make_pipeline(covariances, TangentSpace(), LogisticRegression(max_iter=1000))
    model.fit(epochs[:learned], targets[:learned])
    return np.asarray(model.decision_function(epochs[learned:]))
