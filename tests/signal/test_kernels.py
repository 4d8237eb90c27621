"""Each kernel against a plain statement of the same thing."""

import itertools

import numpy as np
import pytest
from scipy import signal, stats

from stream_realign._acquisition.ring_buffer import decimate
from stream_realign._onsets import alignment, screening
from stream_realign._signal import (
    artefacts,
    envelope,
    lags,
    posterior,
    shifts,
    waveforms,
    whitening,
)
from stream_realign._signal.blocks import block_moments
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.resampling import resample
from stream_realign._signal.sample_weights import local_power
from stream_realign._signal.whitening import fit_whitener
from stream_realign._simulation.session import coloured_noise
from stream_realign.config import Onsets
from stream_realign.estimators import _joint_ml as joint_ml
from stream_realign.estimators import _maxcorr as maxcorr
from stream_realign.estimators._bayes.whitened import Whitened


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_lag_kernels(rng):
    epochs, templates = rng.standard_normal((4, 20, 3), "f"), rng.standard_normal((2, 6, 3), "f")
    weights, folds = rng.standard_normal((4, 5), "f"), np.array([0, 1, 1, 0])
    views = np.array([epochs[:, 7 + lag : 13 + lag] for lag in range(5)])
    scores = lags.correlate(epochs, templates, folds, 7, 5)
    np.testing.assert_allclose(
        scores, np.einsum("lntc,ntc->nl", views, templates[folds]), atol=1e-5
    )
    sums, placed = np.zeros_like(templates), np.zeros_like(epochs)
    lags.gather(epochs, weights, folds, 7, sums)
    np.testing.assert_allclose(
        sums, np.einsum("lntc,nl,nf->ftc", views, weights, np.eye(2)[folds]), atol=1e-5
    )
    lags.scatter(templates, weights, folds, 7, placed)
    assert np.vdot(placed, epochs) == pytest.approx(np.vdot(weights, scores), rel=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_posterior(rng, weighted):
    """Against the likelihood of the samples, each with noise of variance 1.3 / weight."""
    prior, steps = posterior.first_variability(3, 2.0), np.arange(25)
    templates = np.exp(-0.5 * ((np.arange(60) - 24 - steps[:, None] / 2) / 6) ** 2)
    templates /= np.linalg.norm(templates, axis=1, keepdims=True)
    samples = 3 * templates[[3, 10, 14, 20]] + rng.standard_normal((4, 60))
    weights = rng.uniform(0, 1, (4, 60)) ** 2 if weighted else np.ones((4, 60))
    scores, energies = (weights * samples) @ templates.T, weights @ np.square(templates).T
    priors = prior.at(np.zeros(4)), np.tile(prior.level, (4, 1)), np.full(4, prior.size)
    belief = posterior.infer(scores, energies, np.full(4, 1.3), *priors)

    sizes, means = np.linspace(-3, 30, 1500)[:, None], 2.0 * posterior._LEVELS
    density = stats.norm.pdf(sizes, means, 0.2 * means) @ prior.level[1:] * (sizes[1] - sizes[0])
    left = samples[:, None] - sizes[..., None, None] * templates
    ratio = np.exp(((samples[:, None] ** 2 - left**2) * weights[:, None]).sum(axis=-1) / 2 / 1.3)
    joint = density[:, None, None] * ratio * prior.shift
    evidence = joint.sum(axis=(0, 2))
    np.testing.assert_allclose(belief.shift, joint.sum(axis=0) / evidence[:, None], rtol=1e-3)
    np.testing.assert_allclose(belief.response, evidence / (evidence + prior.level[0]), rtol=1e-3)
    np.testing.assert_allclose(belief.fit, np.log(evidence + prior.level[0]), atol=1e-3)
    mean = (joint * sizes[..., None]).sum(axis=(0, 2)) / (evidence + prior.level[0]) / 2
    np.testing.assert_allclose(belief.mass.sum(axis=1), mean, rtol=1e-3)


def test_a_peak_is_the_parabolas_vertex():
    assert lags.peak(-((np.arange(9.0) - 3.3) ** 2)) == pytest.approx(3.3)


def test_resampling_and_shifting_keep_a_slow_wave():
    def wave(positions):
        return np.sin(positions / 15)[..., None]

    samples = wave(np.arange(200.0))
    np.testing.assert_allclose(
        resample(samples, 30.4, 3.7, 30), wave(30.4 + 3.7 * np.arange(30)), atol=0.01
    )
    moves = np.array([-7.25, 0, 11.5])
    np.testing.assert_allclose(
        waveforms.shifted(samples[None], moves, 50, 90),
        wave(np.arange(50, 90) + moves[:, None]),
        atol=0.01,
    )
    np.testing.assert_allclose(
        waveforms.shifted(samples[None], np.array([-500, 500]), 0, 3)[:, 1],
        samples[[0, -1]],
        atol=1e-5,
    )


def test_tav_is_the_variance_and_interpolation_is_no_gain(rng):
    layout, ones = Layout(64, 0, 60, (ComponentWindow("a", 10, 50, 0),)), np.ones(300)
    slow = np.sin(np.arange(60) / 9)[:, None] * rng.standard_normal((300, 1, 2))
    assert waveforms.tav(slow, ones, layout) == pytest.approx(
        slow[:, 10:50].var(axis=0, ddof=1).mean(axis=0).sum(), rel=0.01
    )
    white = rng.standard_normal((300, 60, 2))
    assert waveforms.tav(white, ones, layout, np.full((300, 1), 0.5)) == pytest.approx(
        waveforms.tav(white, ones, layout), rel=0.01
    )


@pytest.mark.parametrize("channels", [1, 12, 100])
def test_whitening_whitens_unseen_noise(rng, channels):
    noise = coloured_noise(rng, 12_000, channels, 64, alpha=5)
    noise += 2 * coloured_noise(rng, 12_000, 1, 64)
    whitener = fit_whitener(list(enumerate(np.split(noise[:9000], 30))))
    white = whitener(noise[9000:])[8:]
    assert white.std() == pytest.approx(1, abs=0.08)
    assert abs(np.mean(white[1:] * white[:-1])) < 0.05
    probe = rng.standard_normal((20, channels), "f")
    assert np.vdot(whitener.adjoint(probe), noise[9000:9028]) == pytest.approx(
        np.vdot(probe, white[:20]), abs=0.01
    )


def test_decimation_is_a_triangular_filter(rng):
    samples, ring = rng.standard_normal((100, 2), "f"), np.zeros((30, 2), "f")
    decimate(samples[:37], 0, 5, ring)
    decimate(samples[37:], 37, 5, ring)
    triangle = np.convolve(np.ones(5), np.ones(5))[:, None] / 25
    np.testing.assert_allclose(
        ring[:20], signal.convolve(samples, triangle, "same")[::5], atol=1e-6
    )


def test_the_envelope_is_scipys(rng):
    samples, settings = rng.standard_normal((6000, 9), "f"), Onsets(mains=60)
    filters = envelope.design(settings, 1200, 9)
    state = envelope.new_state(filters, 9, 2000, 6000)
    envelope.advance(samples + 500, np.zeros(6000, bool), 0, filters, state)
    notches = [np.concatenate(signal.iirnotch(hertz, hertz / 2, 1200)) for hertz in (60, 120, 180)]
    sections = np.vstack([signal.butter(3, (70, 170), "bandpass", fs=1200, output="sos"), *notches])
    band = signal.sosfilt(sections, samples - samples.mean(axis=1, keepdims=True), axis=0)
    expected = np.abs(signal.hilbert(band, axis=0))[2 - filters.quarter :: 3][500:1900]
    assert np.corrcoef(state.envelope[500:1900].ravel(), expected.ravel())[0, 1] > 0.99
    assert state.envelope[500:1900].mean() == pytest.approx(expected.mean(), rel=0.02)


def test_the_screens_statistic(rng):
    bins, turns = rng.standard_normal((5, 7, 3), "f"), rng.integers(7, size=(4, 5))
    rolled = np.array(
        [[np.roll(b, -t, axis=0) for b, t in zip(bins, row, strict=True)] for row in turns]
    )
    np.testing.assert_allclose(
        screening._between_bins(bins, turns), (rolled.sum(axis=1) ** 2).sum(axis=1), rtol=1e-5
    )


def test_the_joint_searches(rng):
    features, own = rng.standard_normal((4, 5, 6)), rng.standard_normal((4, 5))

    def criterion(choice):
        parts = features[range(4), choice]
        return np.sum(parts.sum(axis=0) ** 2) - np.sum(parts**2) + own[range(4), choice].sum()

    best = max(map(list, itertools.product(range(5), repeat=4)), key=criterion)
    assert (
        joint_ml._exhaustive(
            np.einsum("ilt,jmt->ijlm", features, features, order="C"), own
        ).tolist()
        == best
    )
    climbed = np.zeros(4, np.int64)
    assert joint_ml._ascend(features, own, climbed) == pytest.approx(criterion(climbed))
    assert criterion([0] * 4) < criterion(climbed) <= criterion(best)


def test_cross_correlations(rng):
    a, b = rng.standard_normal((2, 9), "f"), rng.standard_normal((3, 9), "f")
    expected = [[np.correlate(x, y, "full") for y in b] for x in a]
    np.testing.assert_allclose(maxcorr.cross_correlations(a, b), expected, atol=1e-5)


def test_maxcorrs_linear_system(rng):
    vertices, bends = np.tril(rng.random((2, 5, 5), "f"), -1)
    scale, moves = rng.random((2, 5))
    system, pull = maxcorr._normal_equations(vertices, bends, scale, moves)
    both = (bends + bends.T) * np.outer(scale, scale)
    np.testing.assert_allclose(system, np.tril(np.diag(both.sum(axis=1)) - both), atol=1e-5)
    wanted = vertices - vertices.T - moves[:, None] + moves
    np.testing.assert_allclose(pull, (both * wanted).sum(axis=1), atol=1e-6)


def test_moments_and_variances(rng):
    rows = rng.standard_normal((23, 4), "f")
    for of_steps, values in ((False, rows), (True, np.diff(rows, axis=0))):
        blocks = values[:20].reshape(4, 5, 4)
        expected = blocks.mean(axis=1), np.square(blocks).mean(axis=1)
        np.testing.assert_allclose(block_moments(rows, 5, of_steps), expected, atol=1e-5)
    epochs = rng.standard_normal((2, 3, 23, 4), "f") + 1000
    np.testing.assert_allclose(artefacts.channel_power(epochs), epochs.var(axis=2, dtype=float))
    rows[:, 0], rows[5, 1], rows[0, 2] = 3, np.nan, 1e20
    assert artefacts.missing_channels(rows).tolist() == [True, True, True, False]


@pytest.mark.parametrize("length", [1, 2, 7, 16, 33, 66])
def test_the_local_power(rng, length):
    white, raw = rng.standard_normal((2, 3, 8 + length, 5), "f")
    levels = white[:, 8:].mean(axis=1), np.sort(raw[:, 8::2], axis=1)[:, length // 4]
    left = np.array([white[:, 8:], raw[:, 8:]]) - np.array(levels)[:, :, None]
    near = np.abs(np.subtract.outer(np.arange(length), np.arange(length))) <= 4
    expected = np.square(left).sum(axis=3).swapaxes(0, 1) @ (near / near.sum(axis=0))
    np.testing.assert_allclose(local_power(white, raw, 32), expected, rtol=1e-4, atol=1e-6)


def test_each_epoch_is_filtered_from_rest(rng):
    epochs, taps = rng.standard_normal((30, 25, 3), "f"), rng.standard_normal((9, 3, 3), "f")
    padded = np.pad(epochs, ((0, 0), (8, 0), (0, 0)))
    expected = sum(padded[:, 8 - lag : 33 - lag] @ taps[lag] for lag in range(9))
    np.testing.assert_allclose(whitening._filter(epochs, taps), expected, atol=1e-4)


def test_weighted_trials_and_what_a_template_explains(rng):
    samples, weights = rng.standard_normal((3, 20, 2), "f"), rng.random((3, 20), "f")
    weights[:, :8] = 0
    left = samples - (weights / weights.sum(axis=1, keepdims=True))[:, None] @ samples
    white = Whitened.of(samples, weights)
    np.testing.assert_allclose(white.samples, weights[..., None] * left, atol=1e-5)
    np.testing.assert_allclose(white.energy, (white.samples * left).sum(axis=(1, 2)), rtol=1e-5)
    by_lag, sums = rng.standard_normal((3, 5), "f"), rng.random((3, 5, 4), "f")
    sums[..., 0] += 5
    scores, energies, power = white.on_fine_grid(by_lag, sums, spline := posterior.upsampler(2))
    own = sums[..., 0] - np.square(sums[..., 1:]).sum(axis=2) / weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose([scores, energies], [by_lag @ spline, own @ spline], atol=1e-4)
    explained = (np.maximum(scores, 0) ** 2 / energies).max(axis=1)
    np.testing.assert_allclose(power, (white.energy - explained) / 24, rtol=1e-4)


def test_a_posteriors_mean_and_quantiles():
    grid = posterior.fine_shifts(10)
    bell = stats.norm.pdf(grid, 1.3, 2)[None] / 4
    ends = stats.norm.ppf([0.05, 0.95], 1.3, 2)
    np.testing.assert_allclose(
        shifts.quantiles(bell, grid, np.array([0.05, 0.95])), ends[:, None], atol=0.02
    )
    one = np.ones(1)
    belief = posterior.Posterior(bell, bell, 0 * bell + 2, bell, bell, one, one, one, one, one, one)
    np.testing.assert_allclose(
        posterior.summarise(belief, belief)[:, 0], [1.3, 2, *ends, 1], atol=0.02
    )


def test_realigning_trials_by_their_posteriors(rng):
    power, likelihoods = rng.random((4, 6), "f"), rng.random((4, 3, 6), "f") + 0.1
    prior, totals = rng.random(6, "f") + 0.1, rng.random(4, "f") + 1
    sums, counts = np.zeros((3, 12), "f"), np.zeros((3, 6), "f")
    alignment._add_realigned(power, likelihoods, prior, totals, sums, counts)
    chances = likelihoods * prior / totals[:, None, None]
    moved = np.array([np.pad(power, ((0, 0), (6 - step, step))) for step in range(6)])
    np.testing.assert_allclose(sums, np.einsum("nsm,mnl->sl", chances, moved), rtol=1e-5)
    np.testing.assert_allclose(counts, chances.sum(axis=0), rtol=1e-5)
