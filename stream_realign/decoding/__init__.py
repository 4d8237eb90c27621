"""Estimators for scikit-learn pipelines, on epochs of shape (trials, channels, times).

They need scikit-learn: ``pip install "stream-realign[decoding]"``.
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        'stream_realign.decoding needs scikit-learn: pip install "stream-realign[decoding]"'
    ) from error

from stream_realign.decoding._classifier import LatencyClassifier
from stream_realign.decoding._realigner import Realigner

__all__ = ["LatencyClassifier", "Realigner"]
