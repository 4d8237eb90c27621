"""Fitting several components, each with the others' expected responses taken out.

This is the backfitting of Truccolo et al. (2003), equation 2.21. One component is the plain case.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign.estimators._bayes import m_step
from stream_realign.estimators._bayes.component import Batch, Component
from stream_realign.estimators._bayes.e_step import (
    Scored,
    beside_the_rest,
    e_step,
    e_step_of_parts,
    with_first_size,
)
from stream_realign.estimators._bayes.starts import best_start

_MOST_LEFT = 2.0  # times a trial's energy
_SWEEPS = 2  # over the components of a new trial, from each end


def refitted(
    components: Sequence[Component], batch: Batch, recency: Array, passes: int, compete: bool
) -> tuple[list[Component], list[Scored]]:
    """Make some passes of expectation-maximisation. With `compete`, try a second start too.

    Return the new components, and how each saw the trials in the last pass.
    """
    components = list(components)
    several = len(components) > 1
    responses = [_response(each, batch) for each in components] if several else []
    weights = recency
    settled: tuple[Scored, Batch] | None = None  # a rest that was fitted before needs one pass
    for turn in range(passes):
        last = turn == passes - 1
        seen = []
        for k, component in enumerate(components):
            own = _without_others(batch, responses, k) if several else batch
            rest = None
            if settled:
                rest, own = settled
            elif component.rest:
                is_steady = bool(component.rest.size) and not several
                component, rest, own = _with_rest_refitted(
                    component, own, weights, recency, turn == 0
                )
                settled = (rest, own) if is_steady else None

            component = m_step.centred(component, weights)
            component = m_step.with_template(component, own, weights)
            if turn == 0 or last:
                component = m_step.with_variance(component, batch.noise)

            component = with_first_size(component, own)
            scored = e_step(component, own)._replace(rest=rest)
            if last:
                component, scored = best_start(component, scored, own, weights, compete)

            # A trial with more unexplained power than usual counts for less in the next template.
            variances = scored.match.variances
            weights = recency / np.maximum(variances / median(variances), 1)

            components[k] = m_step.with_posteriors(component, scored, recency)
            seen.append(scored)
            if several:
                responses[k] = _response(components[k], batch)
    return components, seen


def score_unseen(components: Sequence[Component], batch: Batch) -> list[Scored]:
    """Score trials whose responses are not yet known.

    Whichever component goes first may take an overlapping one's response for its own. So they are
    tried in both orders, and each trial goes on from the order that leaves less of it unexplained.
    """
    if len(components) == 1:
        return [e_step_of_parts(components[0], batch)]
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
        scored[k] = e_step_of_parts(components[k], _without_others(batch, responses, k))
        responses[k] = components[k].render(scored[k].posterior.mass, labels)
        if (rest := components[k].rest) and (of_the_rest := scored[k].rest):
            responses[k] += rest.render(of_the_rest.posterior.mass, labels)
    left = batch.white.minus(np.sum(responses, axis=0))
    return [scored[k] for k in sorted(scored)], left.energy


def _with_rest_refitted(
    component: Component, batch: Batch, weights: Array, recency: Array, is_first: bool
) -> tuple[Component, Scored, Batch]:
    """Make one pass for a component's rest. Also return the trials as the named wave sees them."""
    assert component.rest
    own = batch
    if component.size:
        own = batch._replace(
            white=batch.white.minus(component.render(component.mass, batch.labels))
        )
    rest = m_step.centred(component.rest, weights)
    rest = m_step.with_template(rest, own, weights)
    if is_first:
        rest = m_step.with_variance(rest, batch.noise)
    rest = with_first_size(rest, own)
    scored = e_step(rest, own)
    for_the_wave = beside_the_rest(rest, scored, batch)
    return (
        replace(component, rest=m_step.with_posteriors(rest, scored, recency)),
        scored,
        for_the_wave,
    )


def _response(component: Component, batch: Batch) -> Array:
    """Return what a component and any rest of it are believed to add to the fitted trials."""
    parts = [component, component.rest] if component.rest else [component]
    return np.sum([part.render(part.mass, batch.labels) for part in parts], axis=0)


def _without_others(batch: Batch, responses: list[Array], kept: int) -> Batch:
    """A fit that adds much power to a trial is not taken out of it.

    With a few trials, overlapping components could otherwise grow without bound and cancel.
    """
    others = sum(responses) - responses[kept]
    left = batch.white.minus(others)
    is_sound = left.energy <= _MOST_LEFT * batch.white.energy
    if not is_sound.all():
        left = batch.white.minus(others * is_sound[:, None, None])
    return batch._replace(white=left)
