"""Ways out of a bad start. Expectation-maximisation by itself stays with what it first finds."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER
from stream_realign.estimators._bayes import m_step
from stream_realign.estimators._bayes.component import Batch, Component
from stream_realign.estimators._bayes.e_step import Scored, e_step, with_first_size, with_size
from stream_realign.estimators._bayes.whitened import Whitened

_LOCKED = 3.0  # standard errors by which a response shows in the plain average
_MOSTLY_ABSENT = 0.55  # the share of trials without it
_CHECKED = 100  # recent trials, in which a rhythm is looked for
_ELSEWHERE = 0.3  # the share of their fit that a rhythm exceeds at another time
_CLEAR_SIZE = 2.5  # SDs of the noise: a response that can be seen in single trials
_CLEAR_PASSES = 3  # that take the response to be clear
_FREE_PASSES = 2  # that follow them
_ENOUGH_TRIALS = 150  # which need no second start
_BETTER = 8.0  # the log likelihood of the held-out trials by which a second start must win


def best_start(
    component: Component, scored: Scored, batch: Batch, weights: Array, compete: bool
) -> tuple[Component, Scored]:
    """Start again if the template is no response, or if starting from a clear one fits better.

    Jitter can hide a clear response from the plain average, which is where the first start lies.
    """
    if _is_no_response(component, scored, batch):
        component = with_first_size(_from_the_plain_average(component, batch, weights), batch)
        scored = e_step(component, batch)._replace(rest=scored.rest)
    if compete and component.size < _CLEAR_SIZE and len(weights) < _ENOUGH_TRIALS:
        rival = _from_a_clear_response(component, scored.rest, batch, weights)
        rival_scored = e_step(rival, batch)._replace(rest=scored.rest)
        gain = weights @ (rival_scored.posterior.fit - scored.posterior.fit)
        if gain > _BETTER and not _is_no_response(rival, rival_scored, batch):
            return rival, rival_scored
    return component, scored


def _from_the_plain_average(old: Component, batch: Batch, weights: Array) -> Component:
    new = Component.at_the_marker(old.window, batch.white.samples.shape, len(old.variability))
    new = replace(new, prior=old.prior, rows=old.rows, lobe=old.lobe, rest=old.rest)
    new = m_step.with_template(new, batch, weights)
    return m_step.with_variance(new, batch.noise)


def _from_a_clear_response(
    old: Component, rest: Scored | None, batch: Batch, weights: Array
) -> Component:
    new = _from_the_plain_average(old, batch, weights)
    for turn in range(_CLEAR_PASSES + _FREE_PASSES):
        if turn < _CLEAR_PASSES:
            new = with_size(new, _CLEAR_SIZE)
        new = m_step.with_posteriors(new, e_step(new, batch)._replace(rest=rest), weights)
        new = m_step.centred(new, weights)
        new = m_step.with_template(new, batch, weights)
    return m_step.with_variance(new, batch.noise)


def _is_no_response(component: Component, scored: Scored, batch: Batch) -> bool:
    """Return whether a template that is not in the plain average is an artefact or a rhythm.

    An artefact is in few trials. A rhythm fits about as well half an epoch later.
    """
    if scored.locked > _LOCKED:
        return False
    if min(each.level[0] for each in component.variability) > _MOSTLY_ABSENT:
        return True
    recent = slice(-_CHECKED, None)
    turned = Batch(_half_turned(batch.white.rows(recent)), batch.labels.rows(recent), batch.noise)
    fit_elsewhere = e_step(component, turned).posterior.fit.sum()
    fit_here = scored.posterior.fit[recent].sum()
    return bool(fit_elsewhere > max(_ELSEWHERE * fit_here, 1))


def _half_turned(white: Whitened) -> Whitened:
    """Rotate each trial in time by half its length."""
    length = white.samples.shape[1] - AR_ORDER
    order = np.r_[:AR_ORDER, AR_ORDER + (np.arange(length) + length // 2) % length]
    return Whitened(white.samples.take(order, axis=1), white.weights[:, order], white.energy)
