"""The Woody/dVCA model with each trial's latency averaged over, not picked.

Everything happens on whitened trials, by expectation-maximisation. Each pass spreads every trial
over lags by its posterior, shrinks the average, and scores each trial against a template that left
its fold out. The response's size is measured on those held-out scores too, so a template made of
noise gets a size near zero and moves nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._base.schedule import Schedule
from stream_realign._base.state import Calibration, State, Stateful, load, part, save
from stream_realign._signal import posterior as inference
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.lobes import Lobe
from stream_realign._signal.sample_weights import (
    local_power,
    power_limits,
    sample_weights,
    usual_excess,
)
from stream_realign._signal.waveforms import component_waveforms, ongoing_activity
from stream_realign._signal.whitening import Whitener, centred
from stream_realign.estimators._bayes import m_step, parts, together
from stream_realign.estimators._bayes.component import Batch, Component, Labels
from stream_realign.estimators._bayes.e_step import Scored, timing, worth_of_waiting
from stream_realign.estimators._bayes.named_wave import named_lobe
from stream_realign.estimators._bayes.shape import Shape, discount_responses
from stream_realign.estimators._bayes.whitened import Whitened
from stream_realign.estimators._interface import FOLDS, Estimates, Estimator, Trials

FIT_PASSES = 6
_FEW = 100  # trials; with fewer, one more changes much, so passes are repeated
_MOST_PASSES = 4
_CLEAR = 10.0  # a response's size in units of the noise
_TO_PART = 8  # trials
_PARTING = Schedule(0.35, 100)  # when the response's parts are chosen anew


class _Unseen(NamedTuple):
    """Epochs of one condition that have been scored and not learned."""

    epochs: Array
    condition: int
    white: Whitened
    scored: list[Scored]
    estimates: Estimates


class Bayes(Estimator, Stateful):
    """Posterior-mean latencies with intervals, amplitudes and the probability of a response.

    The model is that of Woody (1967) and Truccolo et al. (2003), as docs/model.md extends it.
    """

    fitted: Calibration[Estimates]
    components: Calibration[list[Component]]
    whitener: Whitener
    _limits: Calibration[Array]  # see `power_limits`
    _shapes: Calibration[list[Shape]]
    _white: list[Sliding]  # the fields of `Whitened`
    _latest: _Unseen | None = None  # kept, since a trial is learned right after it is scored
    _weighed: tuple[Array, Whitened] | None = None  # the last unseen epochs, before and after
    _ahead: float  # how many trials the next one lies after the middle of the buffer

    @property
    def white(self) -> Whitened:
        """The fitted trials."""
        return Whitened(*(kept.rows for kept in self._white))

    def fit(self, trials: Trials) -> None:
        self._start(trials)
        self._whiten(trials)
        self._refit(trials, FIT_PASSES // 2)
        self._whiten(trials)  # now that the response's shape is known
        self._refit(trials, FIT_PASSES // 2, compete=True)
        self._choose_parts(trials)
        if any(self._lobes):
            self._refit(trials, parts.PASSES)

    def learn(self, trials: Trials) -> None:
        count = len(trials.epochs)
        self.remember(trials)
        noise_is_new = trials.whitener is not self.whitener
        if noise_is_new:
            self._whiten(trials)
        if noise_is_new or trials._renewal_due:
            self._refit(trials, min(max(_FEW // count, 1), _MOST_PASSES), compete=noise_is_new)
        if _PARTING.falls_on(trials.first + count):
            self._choose_parts(trials)

    def remember(self, trials: Trials) -> None:
        """Add the newest trial to the fitted ones, and leave the template as it is."""
        new = self._add_newest(trials)
        for kept, row in zip(self._white, new.white, strict=True):
            kept.append(row[0], keep=len(trials.epochs))

    def estimate(self, epochs: Array) -> Estimates:
        return self._estimate_in(epochs, 0)

    def _estimate_in(self, epochs: Array, condition: int) -> Estimates:
        return self._unseen(epochs, condition).estimates

    def estimate_early(self, epoch: Array, condition: int, seen: int) -> tuple[Estimates, float]:
        """Score an epoch's first `seen` samples.

        Also return by how much the rest is expected to lower the error, in SDs of the jitter.
        """
        new = self._score(epoch[None], condition, self._weigh_unseen(epoch[None], seen))
        pairs = zip(self.components, new.scored, strict=True)
        return new.estimates, max(worth_of_waiting(each, scored, seen) for each, scored in pairs)

    def examine(self, epochs: Array, condition: int) -> tuple[Estimates, list[Array], Array]:
        """Return unseen epochs' estimates, each component's `likelihood`, and their cleanness."""
        new = self._unseen(epochs, condition)
        return new.estimates, [each.likelihood for each in new.scored], new.white.cleanness

    def components_for(self, condition: int, conditions: Array) -> list[Component]:
        """Return the components with whatever else one of several conditions' trials show.

        `conditions` are those of the fitted trials.
        """
        rows = conditions == condition
        if rows.all() or not rows.any():
            return self.components
        own = Batch(self.white.rows(rows), Labels.unseen(rows.sum(), 0, condition), self.whitener)
        return [m_step.with_what_differs(each, own, rows) for each in self.components]

    def weighed(self, epochs: Array) -> Whitened:
        """Return unseen epochs whitened, and weighted against artefacts."""
        if not (self._weighed and np.array_equal(self._weighed[0], epochs)):
            self._weighed = epochs.copy(), self._weigh_unseen(epochs)
        return self._weighed[1]

    def noise_excess(self, epoch: Array) -> float:
        """Return how far an epoch's usual power lies above what this noise model calls clean."""
        white, raw = self.whitener.both(epoch[None])
        return usual_excess(local_power(white, raw, self.layout.rate), self._limits)

    def cleanness(self) -> Array:
        """Return each fitted trial's weight in a raw average: 1 unless it holds an artefact."""
        return self.white.cleanness

    def _weights(self, trials: Trials) -> Array:
        assert self.fitted.amplitudes is not None
        too_large = np.maximum(self.fitted.amplitudes.max(axis=1) / m_step.MOST_MASS, 1)
        return np.asarray(trials._recency * self.cleanness() / too_large)

    def state(self) -> State:
        return save(self)

    def restore(self, state: State, trials: Trials) -> None:
        self._start(trials)
        self.components = [
            replace(each, rest=each) if part(f"components/{k}/rest", state) else each
            for k, each in enumerate(self.components)
        ]
        load(self, state, True)
        white, raw, power = self._whitened(trials)
        self._weigh_fitted(white, raw, power, trials._folds)
        batch = self._batch(trials)
        scored = together.score_unseen(self.components, batch)
        self.components = [
            replace(component, likelihood=each.likelihood)
            for component, each in zip(self.components, scored, strict=True)
        ]
        self._expect_next(batch.labels)

    def _start(self, trials: Trials) -> None:
        """Whitening draws a response out, so lengthen each window as far as the epoch allows."""
        conditions = trials._grouping.count if trials._grouping else 1
        self.components = []
        self._shapes = []
        for window in self.layout.windows:
            stop = min(window.stop + AR_ORDER, self.layout.length - window.max_lag)
            longer = replace(window, stop=stop)
            self.components.append(Component.at_the_marker(longer, trials.epochs.shape, conditions))

    def _refit(self, trials: Trials, passes: int, compete: bool = False) -> None:
        batch = self._batch(trials)
        self._take(
            *together.refitted(self.components, batch, trials._recency, passes, compete), batch
        )

    def _take(self, components: list[Component], scored: list[Scored], batch: Batch) -> None:
        self.components = components
        self.fitted = self._estimates(scored)
        self._expect_next(batch.labels)

    def _choose_parts(self, trials: Trials) -> None:
        if len(trials.epochs) < _TO_PART:
            return
        batch = self._batch(trials)
        weights = self._weights(trials)
        lobes = [
            named_lobe(component, k, trials.epochs, batch, weights, self.layout)
            for k, component in enumerate(self.components)
        ]
        if fitted := parts.chosen(self.components, lobes, batch, trials._recency, self.layout):
            self._take(*fitted, batch)

    @property
    def _lobes(self) -> list[Lobe | None]:
        return [component.lobe for component in self.components]

    def _add_newest(self, trials: Trials) -> _Unseen:
        """Keep the posterior that the present template gives the newest trial."""
        count = len(trials.epochs)
        new = self._unseen(trials.epochs[-1:], int(trials._conditions[-1]))
        self.components = [
            m_step.with_new_trial(component, scored, count)
            for component, scored in zip(self.components, new.scored, strict=True)
        ]
        self.fitted = Estimates(*self.fitted._followed_by(new.estimates, count))
        self._expect_next(_labels(trials))
        return new

    def _expect_next(self, labels: Labels) -> None:
        self._ahead = labels.places[-1] + 1
        self._latest = None

    def _batch(self, trials: Trials) -> Batch:
        return Batch(self.white, _labels(trials), self.whitener)

    def _unseen(self, epochs: Array, condition: int) -> _Unseen:
        last = self._latest
        if not (last and last.condition == condition and np.array_equal(last.epochs, epochs)):
            last = self._latest = self._score(epochs, condition, self.weighed(epochs))
        return last

    def _score(self, epochs: Array, condition: int, white: Whitened) -> _Unseen:
        labels = Labels.unseen(len(epochs), self._ahead, condition)
        scored = together.score_unseen(self.components, Batch(white, labels, self.whitener))
        return _Unseen(epochs.copy(), condition, white, scored, self._estimates(scored))

    def _estimates(self, scored: list[Scored]) -> Estimates:
        columns = [
            inference.summarise(each.posterior, timing(component, each))
            for each, component in zip(scored, self.components, strict=True)
        ]
        return Estimates(*np.array(columns).transpose(1, 2, 0))

    def _whiten(self, trials: Trials) -> None:
        """Whiten and weigh the trials. Learn from them what is unusual, and what a response."""
        white, raw, power = self._whitened(trials)
        self._limits = power_limits(power)
        # No trial adds more than a clean one could, and a shape that many share still shows.
        gains = np.sqrt(sample_weights(power, self._limits)[:, AR_ORDER:].min(axis=1))
        self._shapes = [Shape.of(c, white, raw, gains, trials._folds) for c in self.components]
        self._weigh_fitted(white, raw, power, trials._folds)

    def _whitened(self, trials: Trials) -> tuple[Array, Array, Array]:
        """Take the trials' noise model. Return them whitened, scaled, and as their local power."""
        assert trials.whitener is not None
        self.whitener = trials.whitener
        is_clear = len(self.components) == 1 and self.components[0].size > _CLEAR
        white = self._with_responses_alike(trials) if is_clear else trials.whitened()
        raw = self.whitener.scaled(trials.epochs)
        return white, raw, local_power(white, raw, self.layout.rate)

    def _with_responses_alike(self, trials: Trials) -> Array:
        """Whiten each trial's noise by a model that has not seen it, and all responses by one.

        The held-out models differ a little, which would delay a clear response by a millisecond.
        """
        shifts = self.fitted.shifts
        amplitudes = self.fitted.amplitudes
        waveforms = component_waveforms(
            trials.epochs, trials.weights, self.layout, shifts, amplitudes
        )
        noise = ongoing_activity(trials.epochs, waveforms, shifts, amplitudes)
        held_out = self.whitener.held_out(noise, trials.first)
        return centred(held_out + self.whitener(trials.epochs - noise))

    def _weigh_fitted(self, white: Array, raw: Array, power: Array, folds: Array) -> None:
        self._weighed = None
        self._white = [Sliding(rows) for rows in self._weighted(white, raw, power, folds)]

    def _weigh_unseen(self, epochs: Array, seen: int | None = None) -> Whitened:
        """Whiten and weigh new epochs, or only their first `seen` samples."""
        white, raw = self.whitener.both(epochs)
        power = local_power(white[:, :seen], raw[:, :seen], self.layout.rate)
        return self._weighted(white, raw, power, np.full(len(epochs), FOLDS))

    def _weighted(self, white: Array, raw: Array, power: Array, folds: Array) -> Whitened:
        """Square the weights: an artefact looks like a response more often than noise would."""
        unusual = np.flatnonzero((power > self._limits[:, None]).any(axis=(1, 2)))
        if unusual.size and self._shapes:
            discount_responses(self._shapes, white, raw, folds, self.layout.rate, power, unusual)
        return Whitened.of(white, sample_weights(power, self._limits) ** 2)


def _labels(trials: Trials) -> Labels:
    numbers = np.arange(len(trials.epochs))
    places = numbers - numbers @ trials._recency / trials._recency.sum()
    drifts = not trials._grouping or trials._grouping.drifts
    return Labels(trials._folds, places * drifts, trials._conditions)
