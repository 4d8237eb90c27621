"""Ways out of a bad start. Expectation-maximisation by itself stays with what it first finds."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.posterior import fine_shifts
from stream_realign.estimators._bayes.component import Component, Labels, Scored
from stream_realign.estimators._bayes.whitened import Whitened

_LOCKED = 3.0  # standard errors by which a response shows in the plain average
_CHECKED, _ELSEWHERE = 100, 0.3  # recent trials, and the share of their fit that a rhythm exceeds


def best_start(
    component: Component, scored: Scored, white: Whitened, weights: Array, challenge: bool
) -> tuple[Component, Scored]:
    """Return the component with its scores, or the plain average if its template is a rhythm.

    With `challenge`, a response that hardly moves competes on the held-out trials' likelihood.
    """
    labels = scored.labels
    if _is_a_rhythm(component, white, scored):
        component = _anew(component, white, weights, labels)
        scored = component.infer(white, labels)
    if challenge:
        rival = _steady(component, white, weights, labels)
        other = rival.infer(white, labels)
        better = weights @ (other.posterior.fit - scored.posterior.fit) > 0
        if better and not _is_a_rhythm(rival, white, other):
            return rival, other
    return component, scored


def _anew(old: Component, white: Whitened, weights: Array, labels: Labels) -> Component:
    """Start from the plain average."""
    new = Component(old.window, white.samples.shape, len(old.priors), old.whitener)
    new.average(white, weights, labels)
    new.measure_variance()
    return new


def _steady(old: Component, white: Whitened, weights: Array, labels: Labels) -> Component:
    """Start with a response that hardly moves.

    A sharp one is lost from a template spread over a wide prior, and nothing then narrows that.
    """
    new = _anew(old, white, weights, labels)
    narrow = np.exp(-np.minimum(2 * fine_shifts(old.window.max_lag) ** 2, 10))
    shift = np.asarray(narrow / narrow.sum(), np.float32)
    new.priors = [replace(prior, shift=shift) for prior in new.priors]
    return new


def _is_a_rhythm(component: Component, white: Whitened, scored: Scored) -> bool:
    """Some shift always matches a rhythm's phase, and so it does half an epoch from the marker."""
    if scored.locked() > _LOCKED:
        return False
    recent, length = slice(-_CHECKED, None), component.length - AR_ORDER
    order = np.r_[:AR_ORDER, AR_ORDER + (np.arange(length) + length // 2) % length]
    samples, weights, energy = white.rows(recent)
    turned = Whitened(samples.take(order, axis=1), weights[:, order], energy)
    elsewhere = component.infer(turned, Labels(*(values[recent] for values in scored.labels)))
    here = scored.posterior.fit[recent].sum()
    return bool(elsewhere.posterior.fit.sum() > max(_ELSEWHERE * here, 1))
