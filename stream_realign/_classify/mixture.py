"""The weights that make one calibrated log likelihood ratio of several, by logistic regression.

The ratios are those of held-out markers. A few targets say little about a weight, so each has a
Gaussian prior.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from stream_realign._arrays import Array

_SHARED_NOISE = 0.6  # how much of a prior's weight goes once today's classifier counts in full


class _Expected(NamedTuple):
    """What a weight is expected to be, and the least that it may be."""

    mean: float
    sd: float
    least: float


_TEMPLATE = _Expected(0.5, 0.3, 0.01)  # each of today's two
_CONSTANT = _Expected(0.0, 1.0, -np.inf)


class Trust(NamedTuple):
    """What is expected of a prior before today's markers are seen."""

    weight: float  # of its ratio, if it were used alone
    sd: float  # of that weight
    worth: int  # the targets of today's that are as good, if its weight is 1


# One session's classifier claims all that this person gave it. That holds for the same person, and
# in part for another. A pool claims only what people share, which holds for most and is less.
ONE_SESSION = Trust(weight=0.6, sd=0.4, worth=80)
POOL = Trust(weight=1.0, sd=0.2, worth=15)


class PriorRatios(NamedTuple):
    """The ratios that a prior gives the markers."""

    ratios: Array
    trust: Trust


def own_weights(locked: Array, realigned: Array, targets: Array) -> Array:
    """Return the weights of the two templates' ratios, and a constant."""
    features = np.c_[locked, realigned, np.ones(len(targets))]
    return _logistic(features, targets, [_TEMPLATE, _TEMPLATE, _CONSTANT])


def weights_beside(own: Array, prior: PriorRatios, targets: Array) -> Array:
    """Return the weight of today's ratio, that of a prior's, and a constant.

    The better the prior does alone, the more targets today's classifier needs to count beside it.
    """
    trust = prior.trust
    ones = np.ones(len(targets))
    of_the_prior = _Expected(trust.weight, trust.sd, 0.0)
    alone = min(_logistic(np.c_[prior.ratios, ones], targets, [of_the_prior, _CONSTANT])[0], 1)

    today = targets.sum() / (targets.sum() + trust.worth * alone**2)
    of_today = _Expected(today, trust.sd * today, 2 * _TEMPLATE.least)
    of_the_prior = of_the_prior._replace(mean=alone * (1 - _SHARED_NOISE * today))
    return _logistic(np.c_[own, prior.ratios, ones], targets, [of_today, of_the_prior, _CONSTANT])


def _logistic(features: Array, targets: Array, expected: list[_Expected]) -> Array:
    """Return the most probable weights of (markers, features)."""
    means, sds, least = np.transpose(expected)
    log_odds = special.logit(targets.mean())

    def loss(weights: Array) -> tuple[float, Array]:
        logits = features @ weights + log_odds
        surprises = (weights - means) / sds
        value = np.logaddexp(0, logits).sum() - logits[targets].sum() + surprises @ surprises / 2
        gradient = (special.expit(logits) - targets) @ features + surprises / sds
        return value, gradient

    return np.asarray(optimize.minimize(loss, means, jac=True, bounds=optimize.Bounds(least)).x)
