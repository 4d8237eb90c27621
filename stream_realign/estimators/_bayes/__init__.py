"""The default estimator. docs/model.md states it as a model."""

from stream_realign.estimators._bayes.estimator import Bayes
from stream_realign.estimators._bayes.with_prior import BayesWithPrior

__all__ = ["Bayes", "BayesWithPrior"]
