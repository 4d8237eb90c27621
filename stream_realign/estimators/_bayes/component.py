"""One component's templates and priors, and the steps of expectation-maximisation on them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._core.state import Calibration, Stateful
from stream_realign._signal import lags
from stream_realign._signal import posterior as inference
from stream_realign._signal.layout import AR_ORDER, ComponentWindow
from stream_realign._signal.posterior import FINE, Posterior, Prior
from stream_realign._signal.shifts import KEPT_NOISE
from stream_realign._signal.shrinkage import MAX_RANK, leading_patterns, shrink
from stream_realign._signal.whitening import Whitener
from stream_realign.estimators._bayes.guide import SHARED, Guide, Use
from stream_realign.estimators._bayes.shape import Shape
from stream_realign.estimators._bayes.whitened import Whitened
from stream_realign.estimators._interface import FOLDS

MOST_MASS = 1.5  # no trial counts for more than so many in a template
_CREDIBLE_MEAN, _CREDIBLE_SIZE = 4.0, 3.0  # standard errors in the average; SDs in one trial


class Labels(NamedTuple):
    """Where some trials stand among the others. Each is (trials,)."""

    folds: Array  # the template that scores it; `FOLDS` for the one made from all trials
    places: Array  # how many trials it lies after the middle of the buffer
    conditions: Array


class Scored(NamedTuple):
    """Trials as one component sees them."""

    posterior: Posterior
    scores: Array  # (trials, steps)
    energies: Array  # (trials, steps): the share of the template that the weights leave
    variances: Array  # (trials,)
    labels: Labels

    def locked(self) -> float:
        """Return by how many standard errors the template shows in the plain average."""
        scores = np.vecdot(self.scores, self.posterior.expected)
        return max(float(scores.mean() * np.sqrt(len(scores)) / (scores.std() + 1e-9)), 0.0)

    @property
    def likelihood(self) -> Array:
        """Of each trial's shift, (trials, steps), with a greatest value of 1."""
        evidence = self.posterior.shift_evidence
        return np.asarray(evidence / evidence.max(axis=1, keepdims=True) + 1e-20, np.float32)


class Component(Stateful):
    """What has been learned of one component. It starts with every trial at the marker."""

    priors: Calibration[list[Prior]]  # of each condition
    templates: Calibration[Array]  # (FOLDS + 1, time, channels), of unit energy
    mass: Calibration[Array]  # see `Posterior`
    square: Calibration[Array]  # each trial's mean square amplitude
    variance: Calibration[float]  # of the score at random times
    locked: Calibration[float]  # see `Scored`
    use: Calibration[Use]  # of the `guide`

    def __init__(
        self, window: ComponentWindow, shape: tuple[int, ...], conditions: int, whitener: Whitener
    ) -> None:
        count, self.length, channels = shape
        self.window, self.whitener = window, whitener
        self.first = window.start - window.max_lag
        self.priors = [inference.first_prior(window.max_lag, 0.0)] * conditions
        self.mass = np.zeros((count, 2 * window.max_lag * FINE + 1), np.float32)
        self.mass[:, window.max_lag * FINE] = 1
        self.square = np.ones(count)
        self.likelihood = np.ones_like(self.mass)  # of each trial's shift
        self.templates = np.zeros((FOLDS + 1, window.width, channels), np.float32)
        self.variance, self.locked = 1.0, 0.0
        self.guide: Guide | None = None
        self.use, self.learned = Use(), count  # the second counts trials that have left too
        self.sources = 1.0  # the template's effective spatial rank
        self._placed = np.zeros((self.length, 0, 0), np.float32)

    def after_loading(self, same_session: bool) -> None:
        self.take(self.templates)

    @property
    def size(self) -> float:
        """The response's mean size in units of the noise, in the condition where it is largest."""
        return max(prior.size for prior in self.priors)

    @property
    def caution(self) -> float:
        """What a trial's evidence about its shift is divided by, before it is published.

        The template's sources do not move as one, so their evidence is averaged. And a template
        that is neither in the plain average nor clear in single trials may be a piece of noise.
        """
        credible = (self.locked / _CREDIBLE_MEAN) ** 2 + (self.size / _CREDIBLE_SIZE) ** 4
        credible += 4 * self.use.weight  # an earlier calibration's waveform is not today's noise
        return self.sources * (1 + 1 / (credible + 1e-4) ** 2)

    def sizes(self, conditions: Array) -> Array:
        return np.array([prior.size for prior in self.priors])[conditions]

    def expected(self, labels: Labels) -> Array:
        """Return each trial's prior of its shift, (trials, steps)."""
        if len(self.priors) == 1:
            return self.priors[0].at(labels.places)
        out = np.empty((len(labels.places), self.mass.shape[1]), np.float32)
        for condition, prior in enumerate(self.priors):
            rows = labels.conditions == condition
            out[rows] = prior.at(labels.places[rows])
        return out

    def render(self, mass: Array, labels: Labels) -> Array:
        """Return the whitened response that these masses stand for, (trials, time, channels)."""
        out = np.zeros((len(mass), self.length, self.templates.shape[2]), np.float32)
        spread = self._by_lag(mass * self.sizes(labels.conditions)[:, None])
        lags.scatter(self.templates, spread, labels.folds, self.first, out)
        return out

    def infer(self, white: Whitened, labels: Labels) -> Scored:
        """Score trials. One with more unexplained power than usual is trusted less."""
        max_lag, upsampler = self.window.max_lag, inference.upsampler(self.window.max_lag)
        scores = lags.correlate(
            white.samples, self.templates, labels.folds, self.first, 2 * max_lag + 1
        )
        sums = white.weights @ self._placed.reshape(self.length, -1)
        scores, energies, power = white.on_fine_grid(scores, sums, upsampler)
        variances = self.variance * np.maximum(power / self.whitener.power, 0.25)
        if not self.priors[0].size:
            size = max(float(scores[:, max_lag * FINE].mean()), 0.5)
            self.priors = [replace(prior, size=size) for prior in self.priors]
        expected = self.expected(labels)
        posterior = self._posterior(scores, energies, variances, expected, labels.conditions)
        return Scored(posterior, scores, energies, variances, labels)

    def timing(self, scored: Scored) -> Posterior:
        """Return the posterior from which latencies are published."""
        conditions, expected = scored.labels.conditions, scored.posterior.expected
        variances = scored.variances * self.caution
        return self._posterior(scored.scores, scored.energies, variances, expected, conditions)

    def worth_of_waiting(self, scored: Scored, seen: int) -> float:
        """Return the share of the jitter's SD that the samples after `seen` should remove.

        The variance is half the mean square distance between two draws of the shift. Each pair
        counts for less, the better those samples would tell its two lags apart.
        """
        timing, response = self.timing(scored), float(scored.posterior.response[0])
        expected = inference.by_lag(timing.expected[0])
        chances = response * inference.by_lag(timing.shift[0]) + (1 - response) * expected
        gram = self.gram(self.length) - self.gram(seen)
        apart = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
        conditions = scored.labels.conditions
        apart *= self.sizes(conditions) ** 2 / (scored.variances * self.caution)
        halves = np.subtract.outer(*2 * [np.arange(len(gram))]) ** 2 / 2
        now, later = (chances @ (halves * kept) @ chances for kept in (1, np.exp(-apart / 6)))
        return float((np.sqrt(now) - np.sqrt(later)) / np.sqrt(expected @ halves @ expected + 1e-9))

    def gram(self, seen: int) -> Array:
        """Return the template's inner products between lags, in an epoch's first samples."""
        placed = self._placed[AR_ORDER:seen, :, 1:]
        placed = (placed - placed.mean(axis=0)).transpose(1, 0, 2).reshape(placed.shape[1], -1)
        return np.asarray(placed @ placed.T)

    def append(self, scored: Scored, keep: int) -> None:
        """Take the posterior of a new trial."""
        self.mass = np.concatenate([self.mass[1 - keep :], scored.posterior.mass])
        self.square = np.concatenate([self.square[1 - keep :], scored.posterior.square])
        self.likelihood = np.concatenate([self.likelihood[1 - keep :], scored.likelihood])

    def update(self, scored: Scored, weights: Array) -> None:
        """Take new posteriors of all trials, and the priors that they support."""
        posterior, (_, places, conditions) = scored.posterior, scored.labels
        before, max_lag = self.sizes(conditions), self.window.max_lag
        if len(self.priors) == 1:
            self.priors = [inference.next_prior(posterior, weights, places, max_lag)]
        else:
            self.priors = [
                inference.next_prior_within(posterior, weights, conditions == c, prior, max_lag)
                for c, prior in enumerate(self.priors)
            ]
        scale = before / self.sizes(conditions)
        self.mass = posterior.mass * scale[:, None].astype(np.float32)
        self.square = posterior.square * scale**2
        self.likelihood, self.locked = scored.likelihood, scored.locked()

    def centre(self, weights: Array) -> None:
        """Move the template to the mean shift, where the priors and the lags are centred."""
        spread = weights / np.maximum(self.mass.sum(axis=1), 1) @ np.maximum(self.mass, 0)
        mean = spread @ inference.fine_shifts(self.window.max_lag) / max(spread.sum(), 1e-9)
        if step := round(mean * FINE):
            self.mass = np.roll(self.mass, -step, axis=1)
            self.mass[:, slice(-step, None) if step > 0 else slice(None, -step)] = 0
            if len(self.priors) > 1:
                self.priors = [replace(prior, mean=prior.mean - step) for prior in self.priors]

    def average(self, white: Whitened, weights: Array, labels: Labels) -> None:
        """Renew the templates: one without each fold, and one from all trials."""
        weights = weights * (self.sizes(labels.conditions) + 1e-9)
        weights = weights / np.maximum(self.mass.sum(axis=1) / MOST_MASS, 1)
        weights /= weights.max()
        sums = np.zeros_like(self.templates)
        spread = self._by_lag(self.mass * weights[:, None])
        lags.gather(white.samples, spread, labels.folds, self.first, sums)
        noise = np.bincount(labels.folds, weights**2 * self.square * white.mean_weight, len(sums))
        noise = np.maximum(noise.sum() - noise, 1e-9) * self.whitener.power * KEPT_NOISE
        averages = (sums.sum(axis=0) - sums) / np.sqrt(noise, dtype=np.float32)[:, None, None]
        # Taking out an epoch's level took this share of the response's own mean with it.
        lost = self.window.width / (self.length - AR_ORDER)
        averages += averages.mean(axis=1, keepdims=True) * (lost / max(1 - lost, 0.02))
        if self.guide:
            sums_of_weights = np.bincount(labels.folds, weights * white.mean_weight, len(sums))
            unit = (sums_of_weights.sum() - sums_of_weights) / np.sqrt(noise) + 1e-9
            templates, self.use = self.guide.templates(averages, unit, self.learned)
        else:
            templates = shrink(averages)
        energy = np.einsum("ftc,ftc->f", templates, templates)
        energy -= lost * self.window.width * np.square(templates.mean(axis=1)).sum(axis=1)
        self.take(templates / np.sqrt(np.maximum(energy, 1e-30))[:, None, None])

    def shape(self, white: Array, raw: Array, weights: Array, folds: Array) -> Shape:
        """Return the average of the trials at their shifts, whatever their fitted sizes."""
        mass = np.maximum(self.mass, 0)
        by_lag = self._by_lag(mass * (weights / (mass.sum(axis=1) + 1e-6))[:, None])
        return Shape.of(white, raw, by_lag, folds, self.first, self.window.width)

    def assume(self, jitter: float) -> None:
        """Take the `guide` for the template, with this SD of the shift in samples."""
        assert self.guide
        self.take(np.repeat(self.guide.template[None], FOLDS + 1, axis=0))
        self.measure_variance()
        shift = np.exp(
            -0.5 * np.minimum((inference.fine_shifts(self.window.max_lag) / jitter) ** 2, 12)
        )
        known: dict[str, Any] = {
            "shift": np.asarray(shift / shift.sum(), "f"),
            "size": SHARED * self.guide.size + 1e-3,
        }
        self.priors, self.use = [replace(prior, **known) for prior in self.priors], Use(1.0)

    def take(self, templates: Array) -> None:
        """Set the templates, and what follows from the one made of all trials."""
        self.templates, whole = templates, templates[-1]
        squares, patterns = leading_patterns(whole, min(MAX_RANK, *whole.shape))
        strengths, self.courses = np.sqrt(squares), whole @ patterns  # (time, sources)
        strengths = strengths[strengths > 0.02]
        self.sources = max(float(strengths.sum() ** 2 / (strengths @ strengths + 1e-30)), 1.0)
        self._placed = self.at_every_lag(np.column_stack([np.vecdot(whole, whole), self.courses]))

    def at_every_lag(self, series: Array) -> Array:
        """Place (window's time, columns) in an epoch at each lag: (time, lags, columns)."""
        count = 2 * self.window.max_lag + 1
        placed = np.zeros((self.length, count, series.shape[1]), np.float32)
        lag = np.arange(count)
        placed[self.first + np.arange(len(series))[:, None] + lag, lag] = series[:, None]
        return placed

    def measure_variance(self) -> None:
        """Measure the score's variance at random times."""
        window, noise, power = self.window, self.whitener.clean_noise, self.whitener.power
        length = self.length - AR_ORDER
        probe = np.zeros((length, noise.shape[1]), np.float32)
        probe[window.start - AR_ORDER : window.stop - AR_ORDER] = self.templates[-1]
        probe = (probe - probe.mean(axis=0)).ravel()
        scores = [
            noise[start:][: (len(noise) - start) // length * length].reshape(-1, len(probe)) @ probe
            for start in range(0, length, max(1, window.width // 4))
        ]
        squares = np.square(np.concatenate(scores))
        measured = np.minimum(squares, 20 * median(squares)).mean() + 1e-3
        excess = np.log(measured / power)
        variance = 3 * window.width / len(noise)  # of `excess`, generously
        self.variance = float(power * np.exp(excess * excess**2 / (excess**2 + variance)))

    def _by_lag(self, mass: Array) -> Array:
        mass = mass * (np.abs(mass) > 1e-9)  # subnormal numbers are slow
        return np.asarray(mass @ inference.upsampler(self.window.max_lag).T, np.float32)

    def _posterior(
        self, scores: Array, energies: Array, variances: Array, expected: Array, conditions: Array
    ) -> Posterior:
        levels = np.array([prior.level for prior in self.priors])[conditions]
        sizes = self.sizes(conditions)
        return inference.infer(scores, energies, variances, expected, levels, sizes)
