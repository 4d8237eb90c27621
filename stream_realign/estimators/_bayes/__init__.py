"""The default estimator. docs/model.md states it as a model."""

from stream_realign.estimators._bayes.estimator import Bayes

__all__ = ["Bayes"]
