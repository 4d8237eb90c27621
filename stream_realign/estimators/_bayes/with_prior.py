"""`bayes` with an earlier calibration's waveform as the prior of its template."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.state import State
from stream_realign._signal.layout import Layout
from stream_realign._signal.lobes import Lobe
from stream_realign._signal.posterior import fine_shifts
from stream_realign._signal.whitening import Whitener
from stream_realign.estimators._bayes import m_step, parts, together
from stream_realign.estimators._bayes.component import Component
from stream_realign.estimators._bayes.estimator import FIT_PASSES, Bayes
from stream_realign.estimators._bayes.prior import SHARED, PriorShare, WhitenedPrior
from stream_realign.estimators._bayes.whitened import Whitened
from stream_realign.estimators._interface import FOLDS, Trials

_TO_SHOW_PARTS = 30  # trials
_SHARED_JITTER = (
    0.4  # of the named wave's: what is expected of the rest, delay between sessions and all
)
_FARTHEST = 12  # the squared SDs beyond which a shift gets no less likely


class BayesWithPrior(Bayes):
    """It takes its whitened trials from a `Bayes` that has learned them without the prior.

    The `waveform`, (time, channels), is on today's channels and times, and is `worth` some trials.
    Its `lobe` says which wave moves, until today's trials are enough to show that.
    """

    def __init__(self, layout: Layout, waveform: Array, worth: int, lobe: Lobe | None) -> None:
        super().__init__(layout)
        self.waveform = waveform
        self.worth = worth
        self._lobe = lobe if len(layout.windows) == 1 else None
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
        self._take_parts([self._lobe] * len(self.components))
        self.components = [_as_its_prior(each, jitter, self.whitener) for each in self.components]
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
        self._take_parts(self._lobes_beside(alone, trials))
        self._refit(trials, FIT_PASSES, compete=True)

    def learn_beside(self, alone: Bayes, trials: Trials) -> None:
        """Learn the trial that `alone` has just learned. The prior makes one pass enough."""
        self._add_newest(trials)
        noise_is_new = alone.whitener is not self.whitener
        self._take_trials_of(alone)
        if noise_is_new:
            self._whiten_prior()
        lobes = self._lobes_beside(alone, trials)
        if lobes != self._lobes:
            is_new = [bool(lobe) for lobe in lobes] != [bool(lobe) for lobe in self._lobes]
            self._take_parts(lobes)
            self._refit(trials, parts.PASSES if is_new else 1)
        elif noise_is_new or trials._renewal_due_beside(self.worth):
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

    def _lobes_beside(self, alone: Bayes, trials: Trials) -> list[Lobe | None]:
        if trials.first + len(trials.epochs) < min(self.worth, _TO_SHOW_PARTS):
            return [self._lobe] * len(self.components)
        return alone._lobes

    def _take_parts(self, lobes: list[Lobe | None]) -> None:
        pairs = zip(self.components, lobes, strict=True)
        self.components = [parts.with_lobe(each, lobe, self.layout) for each, lobe in pairs]

    def _whiten_prior(self) -> None:
        self.components = [
            _with_prior(
                each, WhitenedPrior.of(self.waveform, self.worth, each.window, self.whitener)
            )
            for each in self.components
        ]

    def _refit(self, trials: Trials, passes: int, compete: bool = False) -> None:
        learned = trials.first + len(trials.epochs)
        trust = self.worth / (self.worth + learned)
        self.components = [
            _with_prior(each, each.prior and replace(each.prior, trust=trust))
            for each in self.components
        ]
        super()._refit(trials, passes, compete)


def _with_prior(component: Component, prior: WhitenedPrior | None) -> Component:
    return replace(
        component, prior=prior, rest=component.rest and replace(component.rest, prior=prior)
    )


def _as_its_prior(component: Component, jitter: float, whitener: Whitener) -> Component:
    assert component.prior
    rest = component.rest and _as_its_prior(component.rest, _SHARED_JITTER * jitter, whitener)
    own_jitter = jitter * np.sqrt(1 - _SHARED_JITTER**2) if rest else jitter
    squares = (fine_shifts(component.window.max_lag) / own_jitter) ** 2
    shift = np.exp(-0.5 * np.minimum(squares, _FARTHEST))
    shift = np.asarray(shift / shift.sum(), np.float32)

    prior = component.prior.within(slice(None), component.own_rows)
    size = SHARED * prior.size + 1e-3
    by_fold = np.repeat(prior.undelayed[None], FOLDS + 1, axis=0)
    assumed = replace(
        component,
        template=replace(component.template, by_fold=by_fold),
        variability=[replace(each, shift=shift, size=size) for each in component.variability],
        prior_share=PriorShare(weight=1.0),
        rest=rest,
    )
    return m_step.with_variance(assumed, whitener)
