"""The default estimator: the Woody/dVCA model with each trial's latency averaged over, not picked.

Everything happens on whitened trials, by expectation-maximisation. Each pass spreads every trial
over lags by its posterior, shrinks the average, and scores each trial against a template that left
its fold out. The response's size is measured on those held-out scores too, so a template made of
noise gets a size near zero and moves nothing. Each trial's level is left free in every channel:
an offset would otherwise pass for a broad response.

What is published is more cautious than what is learned from. A template with several spatial
sources has their evidence about the shift averaged, not summed, since a brain need not move them as
one; and a size that is small beside its own error counts for less.
"""

from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from stream_realign._algorithms.dsp import lags
from stream_realign._algorithms.dsp.sliding import Sliding
from stream_realign._algorithms.erp import posterior as inference
from stream_realign._algorithms.erp.layout import AR_ORDER, ComponentWindow
from stream_realign._algorithms.erp.posterior import FINE, Posterior, Prior
from stream_realign._algorithms.erp.shrinkage import shrink
from stream_realign._algorithms.erp.whitening import Whitener, centred
from stream_realign._arrays import Array
from stream_realign.estimators._interface import Estimates, Estimator, Trials

_FOLDS = 10
_FIT_PASSES = 8
_SETTLED = 0.1  # samples: the RMS change of the shifts at which the passes stop
_SWEEPS = 2  # over the components of a new trial, from each end
_KEPT_NOISE = 0.7  # spreading over lags smooths an average, leaving less than its nominal noise
_SIZE_VARIANCE = 12.0  # the variance of the size is about this over the number of trials
_POWER_SD = 0.15  # how much the log of the noise's power differs between ordinary trials


class _Scored(NamedTuple):
    """Trials as one component sees them."""

    posterior: Posterior
    scores: Array  # (trials, steps)
    variances: Array  # (trials,)
    places: Array  # (trials,): how far each lies after the middle of the window


@dataclass
class _Component:
    """What has been learned of one component."""

    span: ComponentWindow
    prior: Prior
    mass: Array  # (trials, steps): see `Posterior.mass`
    square: Array  # (trials,): the mean square amplitude
    templates: Array  # (folds + 1, window, channels), of unit energy; the last has every fold
    variance: float = 1.0  # of the score at random times
    sources: float = 1.0  # the template's effective spatial rank

    @property
    def first(self) -> int:
        return self.span.start - self.span.max_lag

    def lag_weights(self, mass: Array) -> Array:
        mass = mass * (np.abs(mass) > 1e-9)  # subnormal numbers are slow
        return np.asarray(mass @ inference.upsampler(self.span.max_lag).T, np.float32)

    def add_to(self, white: Array, mass: Array, folds: Array, sign: int) -> None:
        weights = self.lag_weights(mass * (sign * self.prior.size))
        lags.scatter(self.templates, weights, folds, self.first, white)
        centred(white)

    def centre(self, weights: Array) -> None:
        """Move the template to the mean shift, where the prior and the lags are centred."""
        spread = weights / np.maximum(self.mass.sum(axis=1), 1) @ np.maximum(self.mass, 0)
        mean = spread @ inference.fine_shifts(self.span.max_lag) / max(spread.sum(), 1e-9)
        if step := round(mean * FINE):
            self.mass = np.roll(self.mass, -step, axis=1)
            self.mass[:, slice(-step, None) if step > 0 else slice(None, -step)] = 0

    def update(self, posterior: Posterior, weights: Array, places: Array) -> None:
        """Take new posteriors, and the prior that they support."""
        prior = inference.next_prior(posterior, weights, places, self.span.max_lag)
        scale = self.prior.size / prior.size
        self.prior, self.mass, self.square = (
            prior,
            posterior.mass * scale,
            posterior.square * scale**2,
        )


class Bayes(Estimator):
    """Posterior-mean latencies with intervals, amplitudes and the probability of a response."""

    _whitener: Whitener
    _white: Sliding
    _components: list[_Component]
    _ahead: float  # how many trials the next one lies after the middle of the window

    def fit(self, trials: Trials) -> None:
        self._whiten(trials)
        count, _, channels = trials.epochs.shape
        self._components = []
        for span in self._windows():
            mass = np.zeros((count, 2 * span.max_lag * FINE + 1), np.float32)
            mass[:, span.max_lag * FINE] = 1
            blank = np.zeros((_FOLDS + 1, span.width, channels), np.float32)
            prior = inference.first_prior(span.max_lag, 0.0)
            self._components.append(_Component(span, prior, mass, np.ones(count), blank))
        self._iterate(trials, _FIT_PASSES)

    def learn(self, trials: Trials) -> None:
        count = len(trials.epochs)
        if trials.whitener is self._whitener:
            new = self._whitener.held_out(trials.epochs[-1:], trials.first + count - 1)
            self._white.append(centred(new)[0], keep=count)
        else:
            self._whiten(trials)
        scored = self._infer_unseen(self._white.rows[-1:])
        for component, (posterior, *_) in zip(self._components, scored, strict=True):
            component.mass = np.concatenate([component.mass[1 - count :], posterior.mass])
            component.square = np.concatenate([component.square[1 - count :], posterior.square])
        if trials._renewal_due:
            self._iterate(trials, min(max(100 // count, 1), 4))
        else:
            both = np.concatenate([astuple(self.fitted), astuple(self._estimates(scored))], axis=1)
            self.fitted = Estimates(*both[:, -count:])
            self._ahead = _places(trials)[-1] + 1

    def estimate(self, epochs: Array) -> Estimates:
        return self._estimates(self._infer_unseen(centred(self._whitener(epochs))))

    def state(self) -> dict[str, Array]:
        state = {"fitted": np.array(astuple(self.fitted))}
        for k, c in enumerate(self._components):
            arrays = {"mass": c.mass, "square": c.square, "templates": c.templates}
            arrays |= {"shift": c.prior.shift, "level": c.prior.level}
            arrays["scalars"] = np.array([c.prior.size, c.prior.drift, c.variance, c.sources])
            state |= {f"{k}.{name}": array for name, array in arrays.items()}
        return state

    def restore(self, state: dict[str, Array], trials: Trials) -> None:
        self._whiten(trials)
        self.fitted = Estimates(*state["fitted"])
        self._ahead = _places(trials)[-1] + 1
        self._components = []
        for k, span in enumerate(self._windows()):
            size, drift, variance, sources = state[f"{k}.scalars"].tolist()
            prior = Prior(state[f"{k}.shift"], state[f"{k}.level"], size, drift)
            mass, square, templates = (state[f"{k}.{n}"] for n in ("mass", "square", "templates"))
            component = _Component(span, prior, mass, square, templates, variance, sources)
            self._components.append(component)

    def _windows(self) -> list[ComponentWindow]:
        """Whitening draws a response out, so lengthen each window as far as the epoch allows."""
        end = self.layout.length
        return [
            replace(s, stop=min(s.stop + AR_ORDER, end - s.max_lag)) for s in self.layout.windows
        ]

    def _whiten(self, trials: Trials) -> None:
        assert trials.whitener is not None
        self._whitener = trials.whitener
        self._white = Sliding(trials.whitened())

    def _infer_unseen(self, white: Array) -> list[_Scored]:
        """Score whitened trials against the whole templates, each component beside the others."""
        folds, places = np.full(len(white), _FOLDS, np.int64), np.full(len(white), self._ahead)
        if len(self._components) == 1:
            return [self._infer(self._components[0], white, folds, places)]
        # Whichever component goes first may take an overlapping one's response for its own.
        order, expected = (
            list(range(len(self._components))),
            [c.prior.at(places) for c in self._components],
        )
        (one, one_left), (two, two_left) = (
            self._sweep(white, folds, places, expected, turn * _SWEEPS)
            for turn in (order, order[::-1])
        )
        better = (one_left <= two_left)[:, None]
        masses = [
            np.where(better, a.posterior.mass, b.posterior.mass)
            for a, b in zip(one, two, strict=True)
        ]
        return self._sweep(white, folds, places, masses, order)[0]

    def _sweep(
        self, white: Array, folds: Array, places: Array, masses: list[Array], order: list[int]
    ) -> tuple[list[_Scored], Array]:
        """Score the components in this order, the others taken out; also give the energy left."""
        residual, masses, scored = white.copy(), masses.copy(), {}
        for component, mass in zip(self._components, masses, strict=True):
            component.add_to(residual, mass, folds, -1)
        for k in order:
            self._components[k].add_to(residual, masses[k], folds, +1)
            scored[k] = self._infer(self._components[k], residual, folds, places)
            masses[k] = scored[k].posterior.mass
            self._components[k].add_to(residual, masses[k], folds, -1)
        return [scored[k] for k in sorted(scored)], np.square(residual[:, AR_ORDER:]).sum(
            axis=(1, 2)
        )

    def _infer(self, component: _Component, white: Array, folds: Array, places: Array) -> _Scored:
        """Score trials. One with more unexplained power than usual is trusted less."""
        max_lag = component.span.max_lag
        scores = lags.correlate(white, component.templates, folds, component.first, 2 * max_lag + 1)
        scores = scores @ inference.upsampler(max_lag)
        values = white[:, AR_ORDER:].reshape(len(white), -1)
        unexplained = np.vecdot(values, values) - np.maximum(scores.max(axis=1), 0) ** 2
        power = np.maximum(unexplained / (values.shape[1] * self._whitener.power), 0.25)
        trust = _POWER_SD**2 / (_POWER_SD**2 + 2 / values.shape[1])
        power = np.maximum(power**trust, power / 1.5)
        if not component.prior.size:
            size = max(float(scores[:, max_lag * FINE].mean()), 0.5)
            component.prior = replace(component.prior, size=size)
        variances = component.variance * power
        return _Scored(
            inference.infer(scores, variances, places, component.prior), scores, variances, places
        )

    def _iterate(self, trials: Trials, passes: int) -> None:
        folds = (trials.first + np.arange(len(trials.epochs), dtype=np.int64)) % _FOLDS
        several = len(self._components) > 1
        residual = self._white.rows.copy() if several else self._white.rows
        for component in self._components if several else []:
            component.add_to(residual, component.mass, folds, -1)
        weights, places = trials.weights, _places(trials)
        self._ahead = places[-1] + 1
        means, settled = np.zeros((len(self._components), len(places))), False
        for turn in range(passes):
            scored = []
            for component in self._components:
                if several:
                    component.add_to(residual, component.mass, folds, +1)
                component.centre(weights)
                self._average(component, residual, weights, folds)
                if settled or turn in (0, passes - 1):
                    self._calibrate(component)
                scored.append(self._infer(component, residual, folds, places))
                posterior, variances = scored[-1].posterior, scored[-1].variances
                weights = trials.weights / np.maximum(variances / np.median(variances), 1)
                component.update(posterior, trials.weights, places)
                if several:
                    component.add_to(residual, component.mass, folds, -1)
            if settled:
                break
            steps = [
                each.posterior.shift @ np.arange(each.posterior.shift.shape[1]) for each in scored
            ]
            before, means = means, np.array(steps) / FINE
            settled = turn > 0 and (means - before).std(axis=1).max() < _SETTLED
        self.fitted = self._estimates(scored)

    def _average(self, component: _Component, white: Array, weights: Array, folds: Array) -> None:
        """Renew the templates: one without each fold, and one from all trials."""
        sums = np.zeros_like(component.templates)
        spread = component.lag_weights(component.mass * (weights / weights.max())[:, None])
        lags.gather(white, spread, folds, component.first, sums)
        noise = np.bincount(folds, (weights / weights.max()) ** 2 * component.square, len(sums))
        noise = np.maximum(noise.sum() - noise, 1e-9) * self._whitener.power * _KEPT_NOISE
        averages = (sums.sum(axis=0) - sums) / np.sqrt(noise, dtype=np.float32)[:, None, None]
        # Taking out an epoch's level took this share of the response's own mean with it.
        lost = component.span.width / (self.layout.length - AR_ORDER)
        averages += averages.mean(axis=1, keepdims=True) * (lost / (1 - lost))
        templates = shrink(averages)
        energy = np.einsum("ftc,ftc->f", templates, templates)
        energy -= lost * component.span.width * np.square(templates.mean(axis=1)).sum(axis=1)
        component.templates = templates / np.sqrt(np.maximum(energy, 1e-30))[:, None, None]

    def _calibrate(self, component: _Component) -> None:
        """Measure the template's effective rank, and its score's variance at random times."""
        template, span, noise = component.templates[-1], component.span, self._whitener.noise
        strengths = np.sqrt(np.maximum(np.linalg.eigvalsh(template @ template.T), 0))
        strengths = strengths[strengths > 0.02]
        rank = strengths.sum() ** 2 / np.square(strengths).sum() if strengths.size else 1
        component.sources = float(rank)
        length = self.layout.length - AR_ORDER
        probe = np.pad(template, ((span.start - AR_ORDER, self.layout.length - span.stop), (0, 0)))
        probe = (probe - probe.mean(axis=0)).ravel()
        scores = [
            noise[start:][: (len(noise) - start) // length * length].reshape(-1, len(probe)) @ probe
            for start in range(0, length, max(1, span.width // 4))
        ]
        squares = np.square(np.concatenate(scores))
        measured = np.minimum(squares, 20 * np.median(squares)).mean() + 1e-3
        excess = np.log(measured / self._whitener.power)
        variance = 3 * span.width / len(noise)  # the variance of `excess`, generously
        trusted = excess * excess**2 / (excess**2 + variance)
        component.variance = float(self._whitener.power * np.exp(trusted))

    def _estimates(self, scored: list[_Scored]) -> Estimates:
        columns = []
        for (posterior, scores, variances, places), c in zip(scored, self._components, strict=True):
            temperature = c.sources * (1 + _SIZE_VARIANCE / (len(c.mass) * c.prior.size**2 + 1))
            timing = inference.infer(scores, variances * temperature, places, c.prior)
            columns.append(inference.summarise(posterior, timing, c.span.max_lag))
        return Estimates(*np.stack(columns, axis=-1))


def _places(trials: Trials) -> Array:
    numbers = np.arange(len(trials.weights))
    return np.asarray(numbers - np.average(numbers, weights=trials.weights))
