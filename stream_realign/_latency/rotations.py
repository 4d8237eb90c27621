"""What one trial says against "no response" and against "no jitter", as e-values.

Noise does not know where the marker is. So with no response, a whitened trial is as likely as any
rotation of it in time, and with no jitter the same holds for the trial less the mean of others. A
statistic z is computed at every rotation. exp(stake x z) of the trial as it came, over its mean
among the rotations, then has an expectation of 1, whatever the noise's size and distribution.

The template is fixed before the trial, and before those that it is compared with. Leaving them out
of a later template is not enough, since the other trials were aligned with their help.

A very clear trial fills most rotations, and so says little in this way. One more e-value therefore
sets the statistic against the modelled noise, with a wide margin for that model's error. It is used
only for a response far above any rhythm that the model might have missed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stream_realign._arrays import Array
from stream_realign._signal.artefacts import weight
from stream_realign._signal.lags import filtered
from stream_realign._signal.layout import AR_ORDER, ComponentWindow
from stream_realign._signal.posterior import by_lag
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._bayes.component import Component, Labels
from stream_realign.estimators._bayes.whitened import Whitened

STAKES = np.array([0.08, 0.16, 0.32, 0.64, 1.28, 2.56])  # the best is near the mean of z
BETS = len(STAKES) + 1
_MARGIN, _AT_MOST, _RISKED = 5.0, 8.0, 0.7  # of the e-value that trusts the noise model
_CLEAR = 8.0  # the least size of the response, in units of the noise, for that e-value
_AMPLITUDE = 2.5  # SDs of noise; cutting there takes 2 % of the variance along one direction
_SEEN = 1.0  # SDs of noise
_ORDINARY = 1.5  # times a residual's usual power
_COMPARED = 32  # earlier trials at most


@dataclass(frozen=True)
class Probe:
    """What the statistics need of one component."""

    template: Array  # (conditions, time, channels), whitened
    readers: Array  # (conditions, lags, 1 + lags); see `_reader`
    on_noise: Array  # (conditions, 2): the first statistic's variance, and the second's mean
    sizes: Array  # (conditions,)
    usual: Array  # (conditions, samples): its mean response, orthonormal to the other components'
    noise: Array  # (): the variance of a score
    rest_of: int | None = None  # the component whose rest it is; its jitter is then not tested


class Judged(NamedTuple):
    """What one trial says."""

    log_e_values: Array  # (2, BETS): for a response, then for jitter
    jitter: Array  # z for jitter at every rotation, the first being the trial as it came


def probes_of(reference: Bayes, conditions: Array) -> list[Probe]:
    """Return the components as they are now. `conditions` are those of the fitted trials."""
    count = len(reference.components[0].variability)
    by_condition = [
        _probes_for(reference.components_for(condition, conditions), condition)
        for condition in range(count)
    ]
    owners = [k for k, each in enumerate(reference.components) if each.rest]
    rests_of = [None] * len(reference.components) + owners
    return [
        Probe(
            template=np.array([each.template for each in own]),
            readers=np.array([each.readers for each in own]),
            on_noise=np.array([each.on_noise for each in own]),
            sizes=np.array([each.sizes for each in own]),
            usual=np.array([each.usual for each in own]),
            noise=own[0].noise,
            rest_of=rest_of,
        )
        for rest_of, *own in zip(rests_of, *by_condition, strict=True)
    ]


def _probes_for(components: list[Component], condition: int) -> list[Probe]:
    """Return one condition's and then those of any rests, without the axis of conditions."""
    named = len(components)
    components = components + [each.rest for each in components if each.rest]
    labels = Labels.unseen(1, 0.0, condition)
    usual = np.array([each.render(each.expected(labels), labels)[0] for each in components])
    usual = usual[:, AR_ORDER:]  # (components, time, channels)
    centred = (usual - usual.mean(axis=1, keepdims=True)).reshape(len(usual), -1)
    orthonormal = np.linalg.qr(centred.T)[0].T
    probes = []
    for component, axis in zip(components, orthonormal, strict=True):
        template = component.template
        size = component.variability[condition].size
        reader = _reader(component, usual, component.expected(labels)[0], size, named)
        variances = component.variance * np.sum(template.gram(template.length) @ reader * reader, 0)
        on_noise = np.array([variances[0], variances[1:].sum()])
        noise = np.array(component.variance)
        probes.append(Probe(template.whole, reader, on_noise, np.array(size), axis, noise))
    return probes


def judge_trial(
    probes: list[Probe], windows: list[ComponentWindow], white: Whitened, conditions: Array
) -> Judged:
    """Judge the last trial. None of these trials may have had a part in the `probes`."""
    earlier = np.flatnonzero(conditions[:-1] == conditions[-1])[-_COMPARED:]
    # A stretch of broken signal, in which trials are alike, is no evidence of anything.
    intact = min(2 * float(white.weights[-1, AR_ORDER:].mean()), 1.0) ** 2
    residual = _residual(white, earlier) * np.float32(intact)
    for probe in probes:
        # A large change of amplitude would fill the other rotations, and hide any jitter.
        axis, limit = probe.usual[conditions[-1]], _AMPLITUDE * float(probe.noise) ** 0.5
        change = float(axis @ residual.ravel())
        residual -= (change - min(max(change, -limit), limit)) * axis.reshape(residual.shape)
    series = np.array([white.samples[-1, AR_ORDER:], residual])
    z = np.zeros((2, series.shape[1]))
    on_noise = np.full(2, 1e-30)
    for k, probe in enumerate(probes):
        window = windows[k if probe.rest_of is None else probe.rest_of]
        scores = _scores(series, probe.template[conditions[-1]], window)
        reader = probe.readers[conditions[-1]]
        varying = scores[1] @ reader[:, 1:]
        tested = np.array([True, probe.rest_of is None])
        z += np.array([scores[0] @ reader[:, 0], np.vecdot(varying, varying)]) * tested[:, None]
        on_noise += probe.on_noise[conditions[-1]] * tested
    excess = np.array([max(z[0, 0], 0) ** 2, z[1, 0]]) / (_MARGIN * on_noise)
    trusting = 1 - _RISKED + _RISKED * np.minimum(excess, _AT_MOST)
    clear = max(probe.sizes[conditions[-1]] for probe in probes) > _CLEAR
    trusting = np.where([clear, clear and earlier.size > 0], trusting, 1)
    z -= z.sum(axis=1, keepdims=True) / z.shape[1]
    z *= intact / (np.sqrt(np.vecdot(z, z)[:, None] / z.shape[1]) + 1e-30)
    bets = STAKES[:, None] * z[:, None]
    rotated = bets[..., 0] - np.log(np.exp(bets).sum(axis=2) / z.shape[1])
    return Judged(np.column_stack([rotated, np.log(trusting)]), z[1])


def _residual(white: Whitened, earlier: Array) -> Array:
    """Return the last trial less the mean of the `earlier` ones, with artefacts weighted down.

    A slow wave lowers the weights most at an epoch's ends, where it is farthest from its level.
    The window in the middle would then vary most, as it does with jitter. So a sample gets its
    weight back unless the whitened signal itself is unusual there.
    """
    trial, weights = white.samples[-1, AR_ORDER:], white.weights[-1, AR_ORDER:] + 1e-20
    if not earlier.size:
        return np.zeros_like(trial)
    total, held = (each[earlier, AR_ORDER:].sum(axis=0) for each in (white.samples, white.weights))
    difference = trial / weights[:, None] - total / (held + 1e-20)[:, None]
    weights, power = weights * held / (weights + held), np.vecdot(difference, difference)
    around = ndimage.uniform_filter1d(power, len(power) // 4 + 1, mode="wrap")
    limit = _ORDINARY * (weights @ power) / (weights.sum() + 1e-20) + 1e-30
    restored = weight(around, limit) * (earlier.size / (earlier.size + 1))
    return np.asarray(difference * np.maximum(weights, restored)[:, None], np.float32)


def _reader(
    component: Component, usual: Array, expected: Array, size: float, components: int
) -> Array:
    """Return the weights that turn scores at every lag into the statistics, (lags, 1 + lags).

    The first column averages a trial's score over the expected shifts. The others give how a
    residual's score varies over those shifts, beyond what a change of amplitude would explain.
    `usual` has the response of so many `components`, and then those of their rests.
    """
    profiles = _scores(usual, component.template.whole, component.window)[:, 0]
    chances = by_lag(expected)
    root = np.sqrt(chances)[:, None]
    # A part that the template hardly sees would take one of the few dimensions for nothing.
    is_seen = np.linalg.norm(profiles.T * root, axis=0) > _SEEN * np.sqrt(component.variance)
    is_seen[:components] = True
    explained = np.c_[np.ones(len(root)), profiles[is_seen].T / size] * root
    axes, strengths, _ = np.linalg.svd(explained, full_matrices=False)
    axes = axes[:, strengths > 1e-4 * strengths[0]]
    return np.asarray(size * np.c_[chances, root * (np.eye(len(root)) - axes @ axes.T)])


def _scores(series: Array, template: Array, window: ComponentWindow) -> Array:
    """Score (series, time, channels) at every rotation and lag: (series, rotations, lags)."""
    length, lags = series.shape[1], np.arange(-window.max_lag, window.max_lag + 1)
    scores = filtered(np.concatenate([series, series[:, : len(template) - 1]], axis=1), template)
    return scores.take(window.start - AR_ORDER + np.arange(length)[:, None] + lags, 1, mode="wrap")
