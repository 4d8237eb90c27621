"""From the trials' posteriors to a component's parameters: "Learning" in docs/model.md.

Each step takes a component, and returns it with some of its parameters renewed.
"""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._signal import lags
from stream_realign._signal import posterior as inference
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.posterior import FINE, Posterior
from stream_realign._signal.shifts import KEPT_NOISE
from stream_realign._signal.shrinkage import shrink
from stream_realign._signal.whitening import Whitener
from stream_realign.estimators._bayes import guide
from stream_realign.estimators._bayes.component import Batch, Component
from stream_realign.estimators._bayes.e_step import Scored
from stream_realign.estimators._bayes.prior import PriorShare

MOST_MASS = 1.5  # no trial counts for more than so many in a template
_AGAINST_GUIDANCE = 2.0  # a log likelihood ratio
_MOST_SQUARE = 20  # times the median: what one squared score can add to their variance


def with_new_trial(component: Component, scored: Scored, keep: int) -> Component:
    """Add the posterior of a new trial, and keep the last `keep` trials."""
    earlier = slice(1 - keep, None)
    return replace(
        component,
        rest=component.rest and scored.rest and with_new_trial(component.rest, scored.rest, keep),
        mass=np.concatenate([component.mass[earlier], scored.posterior.mass]),
        square=np.concatenate([component.square[earlier], scored.posterior.square]),
        likelihood=np.concatenate([component.likelihood[earlier], scored.likelihood]),
    )


def with_posteriors(component: Component, scored: Scored, weights: Array) -> Component:
    """Take new posteriors of all trials, and the variability that they support."""
    posterior = scored.posterior
    conditions = scored.labels.conditions
    max_lag = component.window.max_lag
    own = posterior
    if scored.rest:
        component, own = _with_guidance(component, scored, weights)
    if len(component.variability) == 1:
        places = scored.labels.places
        variability = [inference.next_variability(own, weights, places, max_lag)]
    else:
        variability = [
            inference.next_variability_within(own, weights, conditions == c, last, max_lag)
            for c, last in enumerate(component.variability)
        ]
    # An amplitude is relative to the mean size, which has just changed.
    sizes = np.array([each.size for each in variability])
    scale = component.sizes(conditions) / sizes[conditions]
    return replace(
        component,
        variability=variability,
        mass=posterior.mass * scale[:, None].astype(np.float32),
        square=posterior.square * scale**2,
        likelihood=scored.likelihood,
        locked=scored.locked,
    )


def centred(component: Component, weights: Array) -> Component:
    """Count shifts from their mean, so that the next template lies in the middle of the lags."""
    shares = weights / np.maximum(component.mass.sum(axis=1), 1)
    by_shift = shares @ np.maximum(component.mass, 0)
    mean = by_shift @ inference.fine_shifts(component.window.max_lag) / max(by_shift.sum(), 1e-9)
    step = round(mean * FINE)
    if not step:
        return component
    mass = np.roll(component.mass, -step, axis=1)
    wrapped = slice(-step, None) if step > 0 else slice(None, -step)
    mass[:, wrapped] = 0
    variability = component.variability
    if len(variability) > 1:  # each condition has a mean of its own
        variability = [replace(each, mean=each.mean - step) for each in variability]
    return replace(component, mass=mass, variability=variability)


def with_template(component: Component, batch: Batch, weights: Array) -> Component:
    """Average the trials over their posteriors, and shrink that to what stands above its noise.

    This is equation 2.17 of Truccolo et al. (2003), with each trial spread over all its shifts.
    """
    template = component.template
    folds = batch.labels.folds
    weights = weights * (component.sizes(batch.labels.conditions) + 1e-9)
    weights = weights / np.maximum(component.mass.sum(axis=1) / MOST_MASS, 1)
    weights /= weights.max()

    sums = np.zeros_like(template.by_fold)
    by_lag = component.on_whole_lags(component.mass * weights[:, None])
    lags.gather(batch.white.samples, by_lag, folds, template.first, sums)

    # The averages are in units of their own noise, which is what `shrink` takes.
    clean = batch.white.mean_weight
    by_fold = np.bincount(folds, weights**2 * component.square * clean, len(sums))
    noise = np.maximum(_without_each(by_fold), 1e-9) * batch.noise.power * KEPT_NOISE
    averages = _without_each(sums) / np.sqrt(noise, dtype=np.float32)[:, None, None]

    # Taking out an epoch's level took this share of the response's own mean with it.
    span = component.span
    width = span.stop - span.start
    lost = width / (template.length - AR_ORDER)
    averages += averages[:, span].mean(axis=1, keepdims=True) * (lost / max(1 - lost, 0.02))

    totals = np.bincount(folds, weights * clean, len(sums))
    waveforms, share = _shrunk(component, averages, _without_each(totals) / np.sqrt(noise) + 1e-9)

    energy = np.einsum("ftc,ftc->f", waveforms, waveforms)
    energy -= lost * width * np.square(waveforms[:, span].mean(axis=1)).sum(axis=1)
    normalised = waveforms / np.sqrt(np.maximum(energy, 1e-30))[:, None, None]
    return replace(component, template=replace(template, by_fold=normalised), prior_share=share)


def with_what_differs(component: Component, own: Batch, rows: Array) -> Component:
    """Add to a shared template whatever else stands out in the average of one condition's trials.

    Without it, a condition whose response has another shape would seem to have none.
    A trial in which the shared template is not found lies where its condition's trials usually do.
    """
    template = component.template
    found = np.maximum(component.mass[rows], 0)
    found /= np.maximum(found.sum(axis=1, keepdims=True), 1)
    spread = found + (1 - found.sum(axis=1, keepdims=True)) * component.expected(own.labels)

    sums = np.zeros_like(template.by_fold)
    by_lag = component.on_whole_lags(spread)
    lags.gather(own.white.samples, by_lag, own.labels.folds, template.first, sums)
    noise = own.white.mean_weight.sum() * own.noise.power + 1e-9
    average = sums[-1] / np.float32(np.sqrt(noise))

    size = np.vdot(average, template.whole) / (np.vdot(template.whole, template.whole) + 1e-30)
    waveform = max(size, 1) * template.whole + shrink(average - size * template.whole)
    waveform *= component.own_rows
    by_fold = np.broadcast_to(waveform / (np.linalg.norm(waveform) + 1e-30), sums.shape)
    rest = component.rest and with_what_differs(component.rest, own, rows)
    return replace(
        component, template=replace(template, by_fold=by_fold.astype(np.float32)), rest=rest
    )


def with_variance(component: Component, whitener: Whitener) -> Component:
    """Measure the variance of the template's score at random times.

    The noise model promises `whitener.power`. A measurement counts as far as it surely differs.
    """
    window = component.window
    noise = whitener.clean_noise
    length = component.template.length - AR_ORDER
    probe = np.zeros((length, noise.shape[1]), np.float32)
    probe[window.start - AR_ORDER : window.stop - AR_ORDER] = component.template.whole
    probe = (probe - probe.mean(axis=0)).ravel()

    scores = []
    for start in range(0, length, max(1, window.width // 4)):
        whole_epochs = (len(noise) - start) // length
        stretches = noise[start : start + whole_epochs * length].reshape(-1, len(probe))
        scores.append(stretches @ probe)
    squares = np.square(np.concatenate(scores))
    measured = np.minimum(squares, _MOST_SQUARE * median(squares)).mean() + 1e-3

    excess = np.log(measured / whitener.power)
    by_chance = 3 * window.width / len(noise)  # the variance of `excess`, generously
    believed = excess * excess**2 / (excess**2 + by_chance)
    return replace(component, variance=float(whitener.power * np.exp(believed)))


def _with_guidance(
    component: Component, scored: Scored, weights: Array
) -> tuple[Component, Posterior]:
    """Decide whether the wave moves with the rest, and return the posterior of its own shift.

    It is taken to, unless the trials speak against it. An N1 does not follow the P3 after it.
    """
    assert scored.rest
    max_lag = component.window.max_lag
    alone = scored.likelihood
    beside = guide.of_its_own(scored.rest.shift, alone)
    gain = inference.log_evidence(beside, weights, max_lag)
    gain -= inference.log_evidence(alone, weights, max_lag)
    guided = bool(gain > -_AGAINST_GUIDANCE)

    evidence = beside if guided else alone
    expected = component.own_expected(scored.labels)
    shift = expected * evidence
    shift /= shift.sum(axis=1, keepdims=True)
    own = replace(scored.posterior, expected=expected, shift=shift, shift_evidence=evidence)
    return replace(component, guided=guided), own


def _shrunk(component: Component, averages: Array, unit: Array) -> tuple[Array, PriorShare | None]:
    """Denoise a component's own rows of (folds, time, channels). The other rows are 0."""
    span = component.span
    own = component.own_rows[span]
    waveforms = np.zeros(averages.shape, np.float32)
    share = None
    if component.prior:
        prior = component.prior.within(span, own)
        waveforms[:, span], share = prior.combined_with(averages[:, span] * own, unit)
    else:
        waveforms[:, span] = shrink(averages[:, span] * own)
    waveforms[:, span] *= own
    return waveforms, share


def _without_each(by_fold: Array) -> Array:
    """Return the sums without each fold. The last fold is empty, so the last sum is of all."""
    return np.asarray(by_fold.sum(axis=0) - by_fold)
