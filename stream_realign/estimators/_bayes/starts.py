"""Ways out of a bad start. Expectation-maximisation by itself stays with what it first finds."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.posterior import fine_shifts
from stream_realign.estimators._bayes.component import Component, Labels, Scored
from stream_realign.estimators._bayes.whitened import Whitened

_RARE = 0.55  # the share of trials without a response above which it is taken for an artefact
_STRONG = 8.0  # a size, in units of the noise, that no rhythm reaches
_LOCKED = 3.0  # standard errors by which a response shows in the plain average
_CHECKED, _ELSEWHERE = 100, 0.3  # recent trials, and the share of their fit that a rhythm exceeds
_BOLD, _BOLD_PASSES = 2.5, 3  # the size that a bold start assumes, and for how long
_BOLD_TRIALS = 150  # with more, the plain average is a good enough start
_CLEARLY = 8.0  # the log likelihood by which it must win


def best_start(
    component: Component, scored: Scored, white: Whitened, weights: Array, challenge: bool
) -> tuple[Component, Scored]:
    """Return the component with its scores, or a new start if its template is no response.

    With `challenge`, other starts compete on the likelihood of the held-out trials.
    """
    labels = scored.labels
    if _is_no_response(component, white, scored):
        component = _anew(component, white, weights, labels)
        scored = component.infer(white, labels)
    if not challenge:
        return component, scored
    starts = [(_steady, 0.0)]
    if component.size < _BOLD and len(weights) < _BOLD_TRIALS:
        starts.append((_bold, _CLEARLY))
    for start, margin in starts:
        rival = start(component, white, weights, labels)
        other = rival.infer(white, labels)
        better = weights @ (other.posterior.fit - scored.posterior.fit) > margin
        if better and not _is_no_response(rival, white, other):
            component, scored = rival, other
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


def _bold(old: Component, white: Whitened, weights: Array, labels: Labels) -> Component:
    """Start with a response larger than it seems, since jitter hides it from the plain average."""
    new = _anew(old, white, weights, labels)
    for turn in range(_BOLD_PASSES + 2):
        if turn < _BOLD_PASSES:
            new.priors = [replace(prior, size=_BOLD) for prior in new.priors]
        new.update(new.infer(white, labels), weights)
        new.centre(weights)
        new.average(white, weights, labels)
    new.measure_variance()
    return new


def _is_no_response(component: Component, white: Whitened, scored: Scored) -> bool:
    """Return whether the template rests on a few trials, or is a rhythm."""
    if min(prior.level[0] for prior in component.priors) > _RARE:
        return True
    if component.size > _STRONG or scored.locked() > _LOCKED:
        return False
    # Some shift always matches a rhythm's phase, and so it does half an epoch from the marker.
    recent, length = slice(-_CHECKED, None), component.length - AR_ORDER
    order = np.r_[:AR_ORDER, AR_ORDER + (np.arange(length) + length // 2) % length]
    samples, weights, energy = white.rows(recent)
    turned = Whitened(samples.take(order, axis=1), weights[:, order], energy)
    elsewhere = component.infer(turned, Labels(*(values[recent] for values in scored.labels)))
    here = scored.posterior.fit[recent].sum()
    return bool(elsewhere.posterior.fit.sum() > max(_ELSEWHERE * here, 1))
