"""From a component's parameters to each trial's posterior: "One trial" in docs/model.md."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal import lags
from stream_realign._signal import posterior as inference
from stream_realign._signal.posterior import FINE, Posterior
from stream_realign.estimators._bayes.component import Batch, Component, Labels

_LEAST_POWER = 0.25  # of the noise's usual power: no trial is trusted more than so quiet a one
_LEAST_FIRST_SIZE = 0.5  # SDs of the noise


class Match(NamedTuple):
    """How a template matches each trial at each shift: r, e and v in docs/model.md."""

    scores: Array  # (trials, steps)
    energies: Array  # (trials, steps): the share of the template that the weights leave
    variances: Array  # (trials,): of a score


class Scored(NamedTuple):
    """Trials as one component sees them."""

    posterior: Posterior
    match: Match
    labels: Labels
    rest: "Scored | None" = None  # as the rest of the response sees them

    @property
    def shift(self) -> Array:
        """The probabilities of each trial's shift, whether or not it has a response."""
        posterior = self.posterior
        responds = posterior.response[:, None]
        return np.asarray(responds * posterior.shift + (1 - responds) * posterior.expected, "f")

    @property
    def locked(self) -> float:
        """By how many standard errors the template shows in the plain average."""
        scores = np.vecdot(self.match.scores, self.posterior.expected)
        return max(float(scores.mean() * np.sqrt(len(scores)) / (scores.std() + 1e-9)), 0.0)

    @property
    def likelihood(self) -> Array:
        """Of each trial's shift, (trials, steps), with a greatest value of 1."""
        evidence = self.posterior.shift_evidence
        return np.asarray(evidence / evidence.max(axis=1, keepdims=True) + 1e-20, np.float32)


def e_step(component: Component, batch: Batch) -> Scored:
    """Return each trial's posterior of shift and amplitude.

    p(shift, a | trial) is in proportion to p(shift) p(a) exp((a m r - a² m² e / 2) / v), where m is
    the response's mean size.
    """
    match = _match(component, batch)
    expected = component.expected(batch.labels, batch.shared)
    return Scored(_posterior(component, match, expected, batch.labels), match, batch.labels)


def beside_the_rest(rest: Component, scored: Scored, batch: Batch) -> Batch:
    """Return the trials as the named wave sees them: less the rest, whose shift is known."""
    response = rest.render(scored.posterior.mass, batch.labels)
    return batch._replace(white=batch.white.minus(response), shared=scored.shift)


def e_step_of_parts(component: Component, batch: Batch) -> Scored:
    """Score any rest first, and then the named wave."""
    if not component.rest:
        return e_step(component, batch)
    rest = e_step(component.rest, batch)
    return e_step(component, beside_the_rest(component.rest, rest, batch))._replace(rest=rest)


def with_first_size(component: Component, batch: Batch) -> Component:
    """Give a new component the size that the trials have at the marker."""
    if component.size:
        return component
    at_the_marker = _match(component, batch).scores[:, component.window.max_lag * FINE]
    return with_size(component, max(float(at_the_marker.mean()), _LEAST_FIRST_SIZE))


def with_size(component: Component, size: float) -> Component:
    """Take the response to have this mean size in every condition."""
    variability = [replace(each, size=size) for each in component.variability]
    return replace(component, variability=variability)


def timing(component: Component, scored: Scored) -> Posterior:
    """Return the more cautious posterior from which latencies are published."""
    variances = scored.match.variances * component.caution
    widened = inference.widening(scored.match.scores, scored.match.energies, variances)
    cautious = scored.match._replace(variances=variances * widened)
    posterior = _posterior(component, cautious, scored.posterior.expected, scored.labels)
    return replace(posterior, widened=posterior.widened * widened)


def worth_of_waiting(component: Component, scored: Scored, seen: int) -> float:
    """Return the share of the jitter's SD that one trial's samples after `seen` should remove.

    The variance is half the mean square distance between two draws of the shift. Each pair
    counts for less, the better those samples would tell its two lags apart.
    """
    posterior = timing(component, scored)
    responds = float(scored.posterior.response[0])
    expected = inference.by_lag(posterior.expected[0])
    chances = responds * inference.by_lag(posterior.shift[0]) + (1 - responds) * expected

    template = component.template
    to_come = template.gram(template.length) - template.gram(seen)
    apart = np.maximum(np.diag(to_come)[:, None] + np.diag(to_come) - 2 * to_come, 0)
    size = component.sizes(scored.labels.conditions)
    apart *= size**2 / (scored.match.variances * component.caution)

    lag = np.arange(template.lags)
    half_squares = np.subtract.outer(lag, lag) ** 2 / 2
    jitter = np.sqrt(expected @ half_squares @ expected + 1e-9)
    error_now = np.sqrt(chances @ half_squares @ chances)
    error_later = np.sqrt(chances @ (half_squares * np.exp(-apart / 6)) @ chances)
    return float((error_now - error_later) / jitter)


def _match(component: Component, batch: Batch) -> Match:
    """A trial with more unexplained power than usual gets a larger variance."""
    template = component.template
    white = batch.white
    by_lag = lags.correlate(
        white.samples, template.by_fold, batch.labels.folds, template.first, template.lags
    )
    weighted = white.weights @ template.placed.reshape(template.length, -1)
    upsampler = inference.upsampler(component.window.max_lag)
    scores, energies, unexplained = white.on_fine_grid(by_lag, weighted, upsampler)
    variances = component.variance * np.maximum(unexplained / batch.noise.power, _LEAST_POWER)
    return Match(scores, energies, variances)


def _posterior(component: Component, match: Match, expected: Array, labels: Labels) -> Posterior:
    levels = np.array([each.level for each in component.variability])[labels.conditions]
    return inference.infer(*match, expected, levels, component.sizes(labels.conditions))
