"""`bayes` with an earlier calibration's waveform as the prior of its template."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.state import State
from stream_realign._signal.layout import Layout
from stream_realign._signal.posterior import fine_shifts
from stream_realign.estimators._bayes import m_step, together
from stream_realign.estimators._bayes.component import Component
from stream_realign.estimators._bayes.estimator import FIT_PASSES, Bayes
from stream_realign.estimators._bayes.prior import SHARED, PriorShare, WhitenedPrior
from stream_realign.estimators._bayes.whitened import Whitened
from stream_realign.estimators._interface import FOLDS, Trials

_STEADIER = 2  # a prior has no noise of today's, so it steadies a template more than trials do
_FARTHEST = 12  # the squared SDs beyond which a shift gets no less likely


class BayesWithPrior(Bayes):
    """It takes its whitened trials from a `Bayes` that has learned them without the prior.

    The `waveform`, (time, channels), is on today's channels and times, and is `worth` some trials.
    """

    def __init__(self, layout: Layout, waveform: Array, worth: int) -> None:
        super().__init__(layout)
        self.waveform = waveform
        self.worth = worth
        self._alone: Bayes | None = None

    @property
    def prior_weight(self) -> float:
        """The share of the template that is the prior's waveform."""
        return sum(each.prior_weight for each in self.components) / len(self.components)

    def assume(self, trials: Trials, jitter: float) -> None:
        """Take the prior for the template, with this SD of the shift in samples.

        The trials, even one, give only the noise.
        """
        self._start(trials)
        self._whiten(trials)
        self._whiten_prior()
        assumed = [_as_its_prior(component, jitter) for component in self.components]
        self.components = [m_step.with_variance(each, self.whitener) for each in assumed]
        batch = self._batch(trials)
        scored = together.score_unseen(self.components, batch)
        self.components = [
            replace(component, mass=each.posterior.mass, likelihood=each.likelihood)
            for component, each in zip(self.components, scored, strict=True)
        ]
        self.fitted = self._estimates(scored)
        self._expect_next(batch.labels)

    def fit_beside(self, alone: Bayes, trials: Trials) -> None:
        """Fit to the trials to which `alone` is fitted."""
        self._start(trials)
        self._take_trials_of(alone)
        self._whiten_prior()
        self._refit(trials, FIT_PASSES, compete=True)

    def learn_beside(self, alone: Bayes, trials: Trials) -> None:
        """Learn the trial that `alone` has just learned. The prior makes one pass enough."""
        self._add_newest(trials)
        noise_is_new = alone.whitener is not self.whitener
        self._take_trials_of(alone)
        if noise_is_new:
            self._whiten_prior()
        if noise_is_new or trials._renewal_due_beside(_STEADIER * self.worth):
            self._refit(trials, passes=1)

    def weighed(self, epochs: Array) -> Whitened:
        if self._alone and self._alone.whitener is self.whitener:
            return self._alone.weighed(epochs)
        return super().weighed(epochs)

    def restore(self, state: State, trials: Trials) -> None:
        self._alone = None
        super().restore(state, trials)
        self._whiten_prior()

    def _take_trials_of(self, alone: Bayes) -> None:
        self._alone = alone
        self._weighed = None
        self.whitener = alone.whitener
        self._limits = alone._limits
        self._shapes = alone._shapes
        self._white = alone._white

    def _whiten_prior(self) -> None:
        self.components = [
            replace(c, prior=WhitenedPrior.of(self.waveform, self.worth, c.window, self.whitener))
            for c in self.components
        ]

    def _refit(self, trials: Trials, passes: int, compete: bool = False) -> None:
        learned = trials.first + len(trials.epochs)
        trust = self.worth / (self.worth + learned)
        self.components = [
            replace(each, prior=each.prior and replace(each.prior, trust=trust))
            for each in self.components
        ]
        super()._refit(trials, passes, compete)


def _as_its_prior(component: Component, jitter: float) -> Component:
    prior = component.prior
    assert prior
    squares = (fine_shifts(component.window.max_lag) / jitter) ** 2
    shift = np.exp(-0.5 * np.minimum(squares, _FARTHEST))
    shift = np.asarray(shift / shift.sum(), np.float32)
    size = SHARED * prior.size + 1e-3
    by_fold = np.repeat(prior.undelayed[None], FOLDS + 1, axis=0)
    return replace(
        component,
        template=replace(component.template, by_fold=by_fold),
        variability=[replace(each, shift=shift, size=size) for each in component.variability],
        prior_share=PriorShare(weight=1.0),
    )
