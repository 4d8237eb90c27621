"""The conditions that share a latency model: a learner, a scorer, and the session's evidence."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.schedule import TrialContext
from stream_realign._base.state import Calibration, Evidence, Stateful
from stream_realign._latency import fingerprints
from stream_realign._latency.averages import Waveforms
from stream_realign._latency.description import Description, describe
from stream_realign._latency.evidence import SessionEvidence
from stream_realign._latency.kept import KeptEpoch, Series
from stream_realign._latency.learner import Learner, NewTrial, Setup
from stream_realign._latency.prior import TemplatePrior, merged
from stream_realign._latency.scorer import SELDOM, Scorer
from stream_realign._latency.verdict import FIRST_VERDICT
from stream_realign._signal.artefacts import steps_left_by_a_filter
from stream_realign._signal.posterior import fine_shifts
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._bayes.component import Labels
from stream_realign.estimators._interface import Estimates

_A_RESPONSE = 0.8  # SDs of the noise
_NOISE_TRIALS = 16  # from which the noise is learned for a prior alone
_OUTGROWN = 4  # times the trials that a prior is worth, after which it is no longer used
_REPLACING = 8  # new trials, whose average replaces one of more trials that have left the buffer


class Group(Stateful):
    """One condition, or those that contrasts connect.

    The learner knows this session's trials alone, and all that is said of the session comes from
    it. The scorer is the learner's template with any prior, or else a frozen or loaded copy.
    """

    learner: Calibration[Learner]
    prior: Calibration[TemplatePrior | None]  # from the calibration that the session began with
    _scorer: Calibration[Scorer]
    _loaded: Calibration[int]  # if `_scorer` is that calibration, how many trials it came with
    _prior_alone: Evidence[Scorer]  # stands in while `_scorer` is not ready, or knows other noise
    evidence: Evidence[SessionEvidence]

    def __init__(self, setup: Setup, prior: TemplatePrior | None = None) -> None:
        self.setup = setup
        self.names = setup.names
        self.prior = prior
        self._loaded = 0
        self._begin_session()
        self._scorer = Scorer(self.learner)

    def _begin_session(self) -> None:
        self.learner = Learner(self.setup)
        self.evidence = SessionEvidence(self.learner)
        self._prior_alone = Scorer(Learner(self.setup))
        self.description: Description | None = None  # None while the learner is calibrating
        self.latest = self.names[0]  # the condition of the last trial
        self._up_to_date: set[int] = set()  # the conditions whose waveforms are

    def after_loading(self, same_session: bool) -> None:
        if same_session:
            self._describe(anew=True)
            for condition in set(range(len(self.names))) - set(self.evidence.averages):
                if self.learner.buffer.holds(condition):
                    self.evidence.averages[condition] = self._session_waveforms(condition)
        else:
            if self._scorer.ready:
                self.prior = merged(list(self.as_priors().values()))
            if self._scorer.follows:
                self._scorer.fix(copy=self.learner)
            self._loaded = self._scorer.source.buffer.learned if self._scorer.ready else 0
            self._begin_session()
        if self._loaded:
            self._scorer.keep_its_reference()

    @property
    def scorer(self) -> Scorer:
        """The model whose estimates and template are published."""
        return (
            self._prior_alone
            if self._needs_prior_alone and self._prior_alone.ready
            else self._scorer
        )

    @property
    def scores_alone(self) -> bool:
        """Whether the published estimates are the learner's own."""
        scorer = self.scorer
        return scorer.follows and not scorer.with_prior

    @property
    def model_weight(self) -> float:
        """The share of the published template that is a loaded calibration's."""
        scorer = self.scorer
        if not self._loaded or scorer is self._prior_alone:
            return scorer.prior_weight
        trials = scorer.source.trials
        is_earlier = trials.first + np.arange(len(trials.epochs)) < self._loaded
        return float(np.average(is_earlier, weights=trials._recency))

    @property
    def other_noise(self) -> tuple[float, float] | None:
        """The gain and `usual_excess`, if they keep a loaded model from being used whole."""
        noise = self._scorer.noise
        return (
            (noise.gain, noise.excess) if self._scorer.ready and self._needs_prior_alone else None
        )

    @property
    def is_outdated(self) -> bool:
        """Whether the calibration fails on trials that can be realigned."""
        results = self.description.conditions.values() if self.description else ()
        return any(each.verdict.outdated for each in results)

    @property
    def prior_does_not_fit(self) -> bool:
        """Whether today's response is surely not the one that the prior expected."""
        scorer = self.scorer
        description = self.description
        if not (scorer.follows and scorer.with_prior and description) or scorer.fits_prior:
            return False
        priors = [component.prior for component in scorer.with_prior.components]
        expects = any(prior and prior.size > _A_RESPONSE for prior in priors)
        responses = [each.verdict.response for each in description.conditions.values()]
        return expects and "present" in responses and self.learner.buffer.learned >= FIRST_VERDICT

    @property
    def series(self) -> Series:
        layout = self.scorer.layout if self.scorer.ready else self.learner.layout
        return Series(
            tuple(self.names),
            tuple(self.setup.channels),
            layout,
            self.evidence.began,
            self.setup.eog,
        )

    def lacks_noise_for(self, epoch: Array) -> bool:
        """Return whether an epoch needs the prior alone, and nothing is known of today's noise."""
        if not self.prior or self._prior_alone.ready:
            return False
        loaded = self._scorer
        if self._loaded and not loaded.noise.has_begun:
            return not loaded.suits_the_noise(epoch)
        return self._needs_prior_alone

    def prior_on_the_noise_of(self, trial: NewTrial) -> Scorer:
        """Return a scorer for a session's first trial. The group does not change."""
        return self._on_noise([trial.epoch], [trial.before])

    def learn(
        self, context: TrialContext, trial: NewTrial, scorer: Scorer, scored: Estimates | None
    ) -> None:
        """Learn a trial that the `scorer` has `scored`."""
        if context.frozen and self._scorer.follows:
            self._scorer.fix()

        self.evidence.retire()
        was_ready = self.learner.ready
        self.learner.learn(context, trial, in_use=scorer.layout)
        published = None
        if scored:
            published = scorer.origin.latencies(scored.shifts[0]) * scorer.layout.rate
        self.evidence.add(context, trial.plain, published)

        if self._scorer.follows and self._scorer.ready:
            assert scored
            self._scorer.learn(scored)
            if self._scorer.with_prior and self._has_outgrown_its_prior:
                self._follow_the_learner(former=scorer)
        elif not context.frozen and self._learner_takes_over:
            self._follow_the_learner(former=scorer)
        elif not context.frozen and self._adds_to_loaded_trials and scorer is self._scorer:
            assert scored
            scorer.source.teach_the_method(
                context, trial._replace(epoch=scorer.in_its_reference(trial.epoch))
            )
            scorer.learn(scored)
        self._measure_noise(trial.epoch, scorer, context.frozen)

        self.latest = self.names[trial.condition]
        self._describe(anew=SELDOM.falls_on(self.learner.buffer.learned))
        if not was_ready or self.learner.trials._renewal_due:
            self._up_to_date = set()
        self._renew_waveforms(trial.condition, context.frozen)

    def set_frozen(self, frozen: bool) -> None:
        """A freeze holds the anchors. One that came before calibration had ended is given up."""
        if frozen:
            self.scorer.origin.hold()
        elif self.learner.ready and not self.scorer.ready:
            self._follow_the_learner(former=self.scorer)
            self._describe(anew=True)

    def conclude(self, frozen: bool) -> None:
        """Bring the averages and the running results up to the last trial."""
        self._describe(anew=True, ended=True)
        self.latest = self.names[0]
        self._up_to_date = set()
        for condition in range(len(self.names)):
            self._renew_waveforms(condition, frozen)
        if not frozen:
            self._scorer.renew_filters()

    def as_priors(self, own: bool = False) -> dict[str, TemplatePrior]:
        """Return what the calibration expects of each condition, or the session's `own` trials."""
        scorer = self._scorer
        if not (own or scorer.ready) and self.prior:
            return dict.fromkeys(self.names, self.prior)
        source = self.learner if own else scorer.source
        averages = self.evidence.averages if own else scorer.waveforms
        bayes = None
        if source.ready or (scorer.ready and not own):
            bayes = source.reference.bayes if own else scorer.bayes

        # Before calibration has ended, the jitter is taken to be what `max_shift` allows for.
        variances = [(max(window.max_lag for window in source.windows) / 3) ** 2]
        if bayes:
            variances = [
                each.expected(Labels.unseen(1, 0.0, 0))[0] @ fine_shifts(each.window.max_lag) ** 2
                for each in bayes.components
            ]
        jitter = float(np.sqrt(max(variances))) / source.layout.rate

        priors = {}
        for condition, waveforms in averages.items():
            trials = waveforms.count if own else scorer.trials_known(condition)
            prior = TemplatePrior.of(
                waveforms.whole,
                source.buffer.epochs,
                self.setup.channels,
                source.layout,
                jitter,
                trials,
                bayes.components[0].lobe if bayes else None,
            )
            if scorer.prior and not own:
                every = [*scorer.prior.fingerprints, *prior.fingerprints]
                prior = replace(prior, fingerprints=fingerprints.joined(every))
            priors[self.names[condition]] = prior
        return priors

    def held_epochs(self) -> Iterator[KeptEpoch]:
        """Yield the session's trials that are in the buffer. They lack the layout's lead."""
        buffer = self.learner.buffer
        numbers = self.evidence.numbers.rows
        count = min(len(numbers), len(buffer.epochs))
        if not count:
            return
        series = self.series
        lead = series.layout.lead
        noise = buffer.noise_before()
        for row in range(-count, 0):
            samples = np.pad(buffer.epochs[row], ((lead, 0), (0, 0)), "edge")
            condition = self.names[self.learner.trials._conditions[row]]
            yield KeptEpoch(int(numbers[row]), condition, series, lead, samples, noise[row])

    @property
    def _needs_prior_alone(self) -> bool:
        return bool(self.prior) and not (self._scorer.ready and self._scorer.noise.suits)

    @property
    def _has_outgrown_its_prior(self) -> bool:
        return bool(self.prior and self.learner.buffer.learned >= _OUTGROWN * self.prior.worth)

    @property
    def _adds_to_loaded_trials(self) -> bool:
        """Whether today's trials join a loaded model's, since its method can take no prior."""
        if not self._loaded or self._needs_prior_alone:
            return False
        return not isinstance(self._scorer.estimator, Bayes)

    @property
    def _learner_takes_over(self) -> bool:
        if not self._scorer.ready:
            return self.learner.ready or not self._scorer.follows
        if self._adds_to_loaded_trials:
            return self.is_outdated or self.learner.buffer.learned >= self.setup.align.memory
        return self.learner.ready

    def _follow_the_learner(self, former: Scorer) -> None:
        from_a_prior = bool(self._loaded) or former is not self._scorer
        prior = None
        if self.prior and not self._has_outgrown_its_prior:
            prior = self._prior_for(self.learner.buffer.epochs)
        self._loaded = 0
        self._up_to_date = set()
        if not self.learner.ready:
            self._scorer = Scorer(self.learner)
            self._scorer.complete_waveforms()
            return

        scorer = Scorer.following(self.learner, prior)
        if scorer.with_prior and from_a_prior:
            same_wave = scorer.fits_prior
        else:
            same_wave = former is self._scorer and not self.is_outdated
        if same_wave and former.ready and former.layout == scorer.layout:
            scorer.go_on_from(former)
        scorer.place_anchors()

        scorer.complete_waveforms()
        if former.layout == scorer.layout:  # a condition may have no trial in the buffer
            scorer.waveforms = former.waveforms | scorer.waveforms
        self._scorer = scorer
        self._prior_alone = Scorer(Learner(self.setup))

    def _measure_noise(self, epoch: Array, used: Scorer, frozen: bool) -> None:
        """Check a loaded model's noise against today's, and learn today's for a prior alone."""
        if self._loaded:
            self._scorer.check_noise(epoch)
        if not self._needs_prior_alone:
            return

        former = self._prior_alone
        if former.ready and former.source.buffer.learned >= _NOISE_TRIALS:
            former.check_noise(epoch)
            if former.noise.suits:
                return
        buffer = self.learner.buffer
        latest = slice(-_NOISE_TRIALS, None)
        self._prior_alone = self._on_noise(
            list(buffer.epochs[latest]), buffer.noise_before()[latest]
        )
        if used.prior_weight == 1:  # its anchors stay
            self._prior_alone.origin = used.origin
        if frozen:
            self._prior_alone.origin.hold()

    def _on_noise(self, epochs: list[Array], before: list[Array]) -> Scorer:
        assert self.prior
        copy = Learner(self.setup)
        if self._scorer.ready:  # a loaded model keeps the components that it has discovered
            copy.layout = self._scorer.layout
            copy.windows = copy.layout.windows
        for epoch, noise in zip(epochs, before, strict=True):
            copy.buffer.append(epoch, noise, 0, overlaps=False)
        return Scorer.of_prior(copy, self._prior_for(copy.buffer.epochs))

    def _prior_for(self, epochs: Array) -> TemplatePrior:
        """A prior's unit is the step between samples, which a filter may have made smaller."""
        assert self.prior
        loaded = self._scorer
        if not self._loaded or (loaded.noise.has_begun and loaded.noise.suits):
            return self.prior
        left = steps_left_by_a_filter(epochs, loaded.source.buffer.epochs)
        return replace(self.prior, waveform=self.prior.waveform * np.float32(left))

    def _describe(self, anew: bool, ended: bool = False) -> None:
        if self.learner.ready:
            tests = self.evidence.tested(by_the_learner=self.scores_alone, ended=ended)
            self.description = describe(
                self.evidence.fit(), tests, None if anew else self.description
            )

    def _shifted(self, condition: int) -> bool:
        description = self.description
        return bool(description and description.conditions[self.names[condition]].verdict.shifted)

    def _renew_waveforms(self, condition: int, frozen: bool) -> None:
        """One trial changes a large buffer little, so waveforms are renewed with the template.

        A condition keeps its waveforms while the trials of another push its own out of the buffer.
        """
        buffer = self.learner.buffer
        scorer = self._scorer
        shifted = self._shifted(condition)
        last = self.evidence.averages.get(condition)
        if not buffer.holds(condition):
            return
        if last:
            unchanged = condition in self._up_to_date and last.shifted == shifted
            pushed_out = 2 * buffer.holds(condition) < len(last.weights)
            if unchanged or (pushed_out and buffer.counts[condition] < last.count + _REPLACING):
                return

        self._up_to_date.add(condition)
        self.evidence.averages[condition] = self._session_waveforms(condition)
        if frozen:
            return
        if scorer.follows:
            scorer.shifted[condition] = shifted
        if scorer.follows and not scorer.with_prior:
            scorer.waveforms[condition] = self.evidence.averages[condition]
        elif (scorer.follows or self._adds_to_loaded_trials) and scorer.source.buffer.holds(
            condition
        ):
            scorer.shifted[condition] |= shifted
            scorer.renew_waveforms(condition)

    @property
    def session_zero(self) -> Array:
        """The method's shift at which the session's own averages lie."""
        if self.scores_alone and self._scorer.ready:
            return self._scorer.origin.offset
        return np.asarray(self.learner.zero.offset + self.learner.lead)

    def _session_waveforms(self, condition: int) -> Waveforms:
        learner = self.learner
        if not learner.ready:
            return Waveforms.unshifted(learner, condition)
        waveforms = Waveforms.of(
            learner,
            condition,
            learner.estimator,
            learner.reference.bayes,
            self.session_zero,
            self._shifted(condition),
        )
        return waveforms.with_variances(learner, condition)
