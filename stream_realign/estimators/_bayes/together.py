"""Fitting several components, each with the others' expected responses taken out.

This is the backfitting of Truccolo et al. (2003), equation 2.21. One component is the plain case.
"""

from collections.abc import Sequence

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign.estimators._bayes import m_step
from stream_realign.estimators._bayes.component import Batch, Component
from stream_realign.estimators._bayes.e_step import Scored, e_step, with_first_size
from stream_realign.estimators._bayes.starts import best_start

_SWEEPS = 2  # over the components of a new trial, from each end


def refitted(
    components: Sequence[Component], batch: Batch, recency: Array, passes: int, compete: bool
) -> tuple[list[Component], list[Scored]]:
    """Make some passes of expectation-maximisation. With `compete`, try a second start too.

    Return the new components, and how each saw the trials in the last pass.
    """
    components = list(components)
    several = len(components) > 1
    responses = [each.render(each.mass, batch.labels) for each in components] if several else []
    weights = recency
    for turn in range(passes):
        last = turn == passes - 1
        seen = []
        for k, component in enumerate(components):
            own = _without_others(batch, responses, k) if several else batch

            component = m_step.centred(component, weights)
            component = m_step.with_template(component, own, weights)
            if turn == 0 or last:
                component = m_step.with_variance(component, batch.noise)

            component = with_first_size(component, own)
            scored = e_step(component, own)
            if last:
                component, scored = best_start(component, scored, own, weights, compete)

            # A trial with more unexplained power than usual counts for less in the next template.
            variances = scored.match.variances
            weights = recency / np.maximum(variances / median(variances), 1)

            components[k] = m_step.with_posteriors(component, scored, recency)
            seen.append(scored)
            if several:
                responses[k] = components[k].render(components[k].mass, batch.labels)
    return components, seen


def score_unseen(components: Sequence[Component], batch: Batch) -> list[Scored]:
    """Score trials whose responses are not yet known.

    Whichever component goes first may take an overlapping one's response for its own. So they are
    tried in both orders, and each trial goes on from the order that leaves less of it unexplained.
    """
    if len(components) == 1:
        return [e_step(components[0], batch)]
    order = list(range(len(components)))
    expected = [component.expected(batch.labels) for component in components]
    forwards, left_forwards = _sweep(components, batch, expected, order * _SWEEPS)
    backwards, left_backwards = _sweep(components, batch, expected, order[::-1] * _SWEEPS)
    forwards_is_better = (left_forwards <= left_backwards)[:, None]
    masses = [
        np.where(forwards_is_better, one.posterior.mass, other.posterior.mass)
        for one, other in zip(forwards, backwards, strict=True)
    ]
    return _sweep(components, batch, masses, order)[0]


def _sweep(
    components: Sequence[Component], batch: Batch, masses: list[Array], order: list[int]
) -> tuple[list[Scored], Array]:
    """Score the components in this order. Also return the energy that they leave in each trial."""
    labels = batch.labels
    responses = [each.render(mass, labels) for each, mass in zip(components, masses, strict=True)]
    scored = {}
    for k in order:
        scored[k] = e_step(components[k], _without_others(batch, responses, k))
        responses[k] = components[k].render(scored[k].posterior.mass, labels)
    left = batch.white.plus(-np.sum(responses, axis=0))
    return [scored[k] for k in sorted(scored)], left.energy


def _without_others(batch: Batch, responses: list[Array], kept: int) -> Batch:
    return batch._replace(white=batch.white.plus(responses[kept] - sum(responses)))
