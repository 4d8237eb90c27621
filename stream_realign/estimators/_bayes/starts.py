"""Ways out of a bad start. Expectation-maximisation by itself stays with what it first finds."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER
from stream_realign.estimators._bayes.component import Component, Labels, Scored
from stream_realign.estimators._bayes.whitened import Whitened

_LOCKED = 3.0  # standard errors by which a response shows in the plain average
_MOSTLY_ABSENT = 0.55  # the share of trials without it
_CHECKED, _ELSEWHERE = 100, 0.3  # recent trials, and the share of their fit that a rhythm exceeds
_CLEAR_SIZE = 2.5  # SDs of the noise: a response that can be seen in single trials
_BETTER = 8.0  # the log likelihood of the held-out trials by which a second start must win


def best_start(
    component: Component, scored: Scored, white: Whitened, weights: Array, compete: bool
) -> tuple[Component, Scored]:
    """Start again if the template is no response, or if starting from a clear one fits better.

    Jitter can hide a clear response from the plain average, which is where the first start lies.
    """
    if _is_no_response(component, white, scored):
        component, scored = _started(component, white, weights, scored.labels, passes=0)
    if compete and component.size < _CLEAR_SIZE and len(weights) < 150:  # more need no help
        rival, other = _started(component, white, weights, scored.labels, passes=5)
        better = weights @ (other.posterior.fit - scored.posterior.fit) > _BETTER
        if better and not _is_no_response(rival, white, other):
            return rival, other
    return component, scored


def _started(
    old: Component, white: Whitened, weights: Array, labels: Labels, passes: int
) -> tuple[Component, Scored]:
    """Begin with the plain average. All passes but the last two take the response to be clear."""
    new = Component(old.window, white.samples.shape, len(old.priors), old.whitener)
    new.guide, new.learned = old.guide, old.learned
    new.average(white, weights, labels)
    new.measure_variance()
    for turn in range(passes):
        if turn < passes - 2:
            new.priors = [replace(prior, size=_CLEAR_SIZE) for prior in new.priors]
        new.update(new.infer(white, labels), weights)
        new.centre(weights)
        new.average(white, weights, labels)
    new.measure_variance()
    return new, new.infer(white, labels)


def _is_no_response(component: Component, white: Whitened, scored: Scored) -> bool:
    """Return whether a template that is not in the plain average is an artefact or a rhythm.

    An artefact is in few trials. A rhythm fits about as well half an epoch later.
    """
    if scored.locked() > _LOCKED:
        return False
    if min(prior.level[0] for prior in component.priors) > _MOSTLY_ABSENT:
        return True
    recent, length = slice(-_CHECKED, None), component.length - AR_ORDER
    order = np.r_[:AR_ORDER, AR_ORDER + (np.arange(length) + length // 2) % length]
    samples, weights, energy = white.rows(recent)
    turned = Whitened(samples.take(order, axis=1), weights[:, order], energy)
    elsewhere = component.infer(turned, Labels(*(v[recent] for v in scored.labels))).posterior.fit
    return bool(elsewhere.sum() > max(_ELSEWHERE * scored.posterior.fit[recent].sum(), 1))
