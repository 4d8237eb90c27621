"""The Woody/dVCA model with each trial's latency averaged over, not picked.

Everything happens on whitened trials, by expectation-maximisation. Each pass spreads every trial
over lags by its posterior, shrinks the average, and scores each trial against a template that left
its fold out. The response's size is measured on those held-out scores too, so a template made of
noise gets a size near zero and moves nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array, Sliding, median
from stream_realign._core.state import Calibration, State, Stateful, load, save
from stream_realign._signal import posterior as inference
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.sample_weights import local_power, power_limits, sample_weights
from stream_realign._signal.whitening import Whitener
from stream_realign.estimators._bayes.component import MOST_MASS, Component, Labels, Scored
from stream_realign.estimators._bayes.guide import Earlier, Guide
from stream_realign.estimators._bayes.shape import Shape, discount_responses
from stream_realign.estimators._bayes.starts import best_start
from stream_realign.estimators._bayes.whitened import Whitened
from stream_realign.estimators._interface import FOLDS, Estimates, Estimator, Trials

_FIT_PASSES = 6
_FEW, _MOST_PASSES = 100, 4  # with few trials, one more changes much, so passes are repeated
_SWEEPS = 2  # over the components of a new trial, from each end


class _Unseen(NamedTuple):
    white: Whitened
    scored: list[Scored]
    estimates: Estimates


class Bayes(Estimator, Stateful):
    """Posterior-mean latencies with intervals, amplitudes and the probability of a response."""

    fitted: Calibration[Estimates]
    components: Calibration[list[Component]]
    earlier: Earlier | None = None  # set it before `fit` or `restore`
    _whitener: Whitener
    _limits: Calibration[Array]  # see `power_limits`
    _shapes: Calibration[list[Shape]]
    _white: list[Sliding]  # the fields of `Whitened`
    _latest: tuple[Array, int, _Unseen] | None = None
    _ahead: float  # how many trials the next one lies after the middle of the buffer

    @property
    def white(self) -> Whitened:
        """The fitted trials."""
        return Whitened(*(part.rows for part in self._white))

    def fit(self, trials: Trials) -> None:
        self._start(trials)
        self._whiten(trials)
        self._iterate(trials, _FIT_PASSES // 2)
        self._whiten(trials)  # now that the response's shape is known
        self._iterate(trials, _FIT_PASSES // 2, compete=True)

    def assume(self, trials: Trials, jitter: float) -> None:
        """Score by the `earlier` waveform alone. The trials, even one, give only the noise."""
        self._start(trials)
        self._whiten(trials)
        for component in self.components:
            component.assume(jitter)
        scored = self._infer_unseen(self.white, self.labels(trials))
        for component, each in zip(self.components, scored, strict=True):
            component.mass, component.likelihood = each.posterior.mass, each.likelihood
        self.fitted, self._latest, self._ahead = self._estimates(scored), None, 0.0

    def learn(self, trials: Trials) -> None:
        count, labels = len(trials.epochs), self.labels(trials)
        new = self._unseen(trials.epochs[-1:], int(labels.conditions[-1]))
        for part, row in zip(self._white, new.white, strict=True):
            part.append(row[0], keep=count)
        for component, each in zip(self.components, new.scored, strict=True):
            component.append(each, count)
        if refitted := trials.whitener is not self._whitener:
            self._whiten(trials)
            for component in self.components:
                component.whitener = self._whitener
        if refitted or trials._renewal_due:
            self._iterate(trials, min(max(_FEW // count, 1), _MOST_PASSES), compete=refitted)
        else:
            self.fitted = Estimates(*self.fitted._followed_by(new.estimates, count))
            self._ahead, self._latest = labels.places[-1] + 1, None

    def estimate(self, epochs: Array) -> Estimates:
        return self._estimate_in(epochs, 0)

    def _estimate_in(self, epochs: Array, condition: int) -> Estimates:
        return self._unseen(epochs, condition).estimates

    def estimate_early(self, epoch: Array, condition: int, seen: int) -> tuple[Estimates, float]:
        """Score an epoch's first `seen` samples.

        Also return by how much the rest is expected to lower the error, in SDs of the jitter.
        """
        new = self._score(epoch[None], condition, seen)
        pairs = zip(self.components, new.scored, strict=True)
        return new.estimates, max(c.worth_of_waiting(each, seen) for c, each in pairs)

    def _unseen(self, epochs: Array, condition: int) -> _Unseen:
        """Score epochs. The last result is kept, since a trial is learned right after that."""
        known = self._latest
        if not (known and known[1] == condition and np.array_equal(known[0], epochs)):
            known = self._latest = epochs.copy(), condition, self._score(epochs, condition)
        return known[2]

    def _score(self, epochs: Array, condition: int, seen: int | None = None) -> _Unseen:
        """Score unseen epochs of one condition, or only their first `seen` samples."""
        labels = Labels(
            *(np.array([value] * len(epochs)) for value in (FOLDS, self._ahead, condition))
        )
        white, raw = self._whitener.both(epochs)
        power = local_power(white[:, :seen], raw[:, :seen], self.layout.rate)
        weighted = self._weighted(white, raw, power, labels.folds)
        scored = self._infer_unseen(weighted, labels)
        return _Unseen(weighted, scored, self._estimates(scored))

    def _weights(self, trials: Trials) -> Array:
        assert self.fitted.amplitudes is not None
        largest = np.maximum(self.fitted.amplitudes.max(axis=1) / MOST_MASS, 1)
        return np.asarray(trials._recency * self.cleanness() / largest)

    def cleanness(self) -> Array:
        """Return each fitted trial's weight in a raw average: 1 unless it holds an artefact."""
        return self.white.cleanness

    def examine(self, epochs: Array, condition: int) -> tuple[Estimates, list[Array], Array]:
        """Return unseen epochs' estimates, each component's `likelihood`, and their cleanness."""
        new = self._unseen(epochs, condition)
        return new.estimates, [each.likelihood for each in new.scored], new.white.cleanness

    def labels(self, trials: Trials) -> Labels:
        numbers = np.arange(len(trials.epochs))
        places = numbers - numbers @ trials._recency / trials._recency.sum()
        drifts = not trials._grouping or trials._grouping.drifts
        return Labels(trials._folds, places * drifts, trials._conditions)

    def state(self) -> State:
        return save(self)

    def restore(self, state: State, trials: Trials) -> None:
        self._shapes, self._latest, labels = [], None, self.labels(trials)
        self._start(trials)
        load(self, state, True)
        self._whiten(trials, anew="limits" not in state)
        self._ahead = labels.places[-1] + 1
        for c, scored in zip(self.components, self._infer_unseen(self.white, labels), strict=True):
            c.likelihood = scored.likelihood

    def _start(self, trials: Trials) -> None:
        """Whitening draws a response out, so lengthen each window as far as the epoch allows."""
        assert trials.whitener is not None
        self._whitener = trials.whitener
        self.components, conditions = [], trials._grouping.count if trials._grouping else 1
        for window in self.layout.windows:
            stop = min(window.stop + AR_ORDER, self.layout.length - window.max_lag)
            longer = replace(window, stop=stop)
            self.components += [Component(longer, trials.epochs.shape, conditions, self._whitener)]

    def _whiten(self, trials: Trials, anew: bool = True) -> None:
        """Whiten and weigh the trials. `anew`, also learn what is unusual, and what a response."""
        assert trials.whitener is not None
        self._whitener, white = trials.whitener, trials.whitened()
        raw = self._whitener.scaled(trials.epochs)
        for component in self.components if self.earlier else ():
            component.guide = self.earlier and Guide.of(
                self.earlier, component.window, self._whitener
            )
        power = local_power(white, raw, self.layout.rate)
        if anew:
            self._limits = power_limits(power)
            # No trial adds more than a clean one could, and a shape that many share still shows.
            gains = np.sqrt(sample_weights(power, self._limits)[:, AR_ORDER:].min(axis=1))
            self._shapes = [c.shape(white, raw, gains, trials._folds) for c in self.components]
        self._white = [Sliding(rows) for rows in self._weighted(white, raw, power, trials._folds)]

    def _weighted(self, white: Array, raw: Array, power: Array, folds: Array) -> Whitened:
        """Square the weights: an artefact looks like a response more often than noise would."""
        unusual = np.flatnonzero((power > self._limits[:, None]).any(axis=(1, 2)))
        if unusual.size and self._shapes:
            discount_responses(self._shapes, white, raw, folds, self.layout.rate, power, unusual)
        return Whitened.of(white, sample_weights(power, self._limits) ** 2)

    def _infer_unseen(self, white: Whitened, labels: Labels) -> list[Scored]:
        """Score trials whose responses are not yet known, each component beside the others."""
        if len(self.components) == 1:
            return [self.components[0].infer(white, labels)]
        # Whichever component goes first may take an overlapping one's response for its own.
        order = list(range(len(self.components)))
        expected = [component.expected(labels) for component in self.components]
        (one, one_left), (two, two_left) = (
            self._sweep(white, labels, expected, turn * _SWEEPS) for turn in (order, order[::-1])
        )
        better = (one_left <= two_left)[:, None]
        masses = [
            np.where(better, a.posterior.mass, b.posterior.mass)
            for a, b in zip(one, two, strict=True)
        ]
        return self._sweep(white, labels, masses, order)[0]

    def _sweep(
        self, white: Whitened, labels: Labels, masses: list[Array], order: list[int]
    ) -> tuple[list[Scored], Array]:
        """Score the components in this order, the others taken out; also give the energy left."""
        responses = [c.render(m, labels) for c, m in zip(self.components, masses, strict=True)]
        scored = {}
        for k in order:
            scored[k] = self.components[k].infer(_without_others(white, responses, k), labels)
            responses[k] = self.components[k].render(scored[k].posterior.mass, labels)
        return [scored[k] for k in sorted(scored)], white.plus(-np.sum(responses, axis=0)).energy

    def _iterate(self, trials: Trials, passes: int, compete: bool = False) -> None:
        """Make some passes. With `compete`, a second start is tried after the last."""
        white, labels = self.white, self.labels(trials)
        several = len(self.components) > 1
        responses = [c.render(c.mass, labels) for c in self.components] if several else []
        weights = recency = trials._recency
        self._ahead = labels.places[-1] + 1
        for turn in range(passes):
            scored = []
            for k, component in enumerate(self.components):
                own = _without_others(white, responses, k) if several else white
                component.learned = trials.first + len(trials.epochs)
                component.centre(weights)
                component.average(own, weights, labels)
                if turn in (0, passes - 1):
                    component.measure_variance()
                scored.append(component.infer(own, labels))
                if turn == passes - 1:
                    component, scored[k] = best_start(component, scored[k], own, weights, compete)
                    self.components[k] = component
                variances = scored[-1].variances
                weights = recency / np.maximum(variances / median(variances), 1)
                component.update(scored[-1], recency)
                if several:
                    responses[k] = component.render(component.mass, labels)
        self.fitted = self._estimates(scored)
        self._latest = None

    def _estimates(self, scored: list[Scored]) -> Estimates:
        columns = [
            inference.summarise(each.posterior, component.timing(each))
            for each, component in zip(scored, self.components, strict=True)
        ]
        return Estimates(*np.array(columns).transpose(1, 2, 0))


def _without_others(white: Whitened, responses: list[Array], kept: int) -> Whitened:
    return white.plus(responses[kept] - sum(responses))
