"""The model whose estimates and template are published.

It either follows the session's `Learner`, with any prior, or is fixed to a copy of one: a frozen
calibration, a loaded model, or a prior alone on today's noise. Methods other than `bayes` know only
trials, so their prior is a loaded model's trials, to which today's are added.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Z_90, Array
from stream_realign._base.schedule import Schedule
from stream_realign._base.state import Calibration, Evidence, State, Stateful, load, save
from stream_realign._detection.matched_filter import Filter, leading_signals, matched_filters
from stream_realign._detection.rest import Stretch, scaled
from stream_realign._latency.averages import Waveforms, inside_windows
from stream_realign._latency.learner import Learner
from stream_realign._latency.noise_check import NoiseCheck
from stream_realign._latency.origin import LatencyOrigin, by_component
from stream_realign._latency.peaks import main_peaks, peak_times
from stream_realign._latency.prior import TemplatePrior
from stream_realign._signal.artefacts import step_sizes
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.lobes import locked_part
from stream_realign._signal.rank import projector_of_epochs
from stream_realign._signal.waveforms import shifted
from stream_realign._signal.whitening import fit_whitener
from stream_realign.estimators._bayes import Bayes, BayesWithPrior
from stream_realign.estimators._bayes.prior import PriorShare
from stream_realign.estimators._interface import Estimates, Estimator
from stream_realign.messages import ComponentEstimate

SELDOM = Schedule(0.2, 400)  # for anchors, the matched filter, mean latency, jitter and contrasts
_FITTING = 0.15  # of the weight that a prior could have: the least that one which fits has
_WORTH_WAITING = 0.02  # of the jitter's SD
_FOR_THE_RANK = 30  # epochs
_REMOVED = 3.0  # the size that the reference is taken to have, beside the channels
_PIECE = 12  # samples: noise is cut up, so that even one trial has some to hold out
_BETWEEN_SESSIONS = 1 / 6  # of `max_shift`: the SD of a session's mean latency


class Filters(NamedTuple):
    """What a detector needs beside a condition's waveform."""

    early: Filter
    whole: Filter
    patterns: Array


class Scorer(Stateful):
    """Until it is `ready`, it gives no estimates."""

    follows: Calibration[bool]
    _copy: Calibration[Learner]  # blank while it follows
    prior: Calibration[TemplatePrior | None]  # the one in its template
    _waveform: Calibration[Array | None]  # the prior's, on these channels and at their size
    _estimator: Calibration[State]  # of `with_prior`, as `before_saving` left it
    origin: Calibration[LatencyOrigin]
    shifted: Calibration[list[bool]]  # whether realigning is known to help each condition
    waveforms: Calibration[dict[int, Waveforms]]  # by condition
    noise: Evidence[NoiseCheck]

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self.follows = True
        self._copy = Learner(learner.setup)
        self.prior = None
        self._waveform = None
        self._estimator = {}
        self.with_prior: BayesWithPrior | None = None
        self.origin = LatencyOrigin(np.zeros((0, 0)), learner.layout.rate)
        self.shifted = [False] * len(learner.setup.names)
        self.waveforms = {}
        self.noise = NoiseCheck()
        self._filters: dict[int, Filters] = {}
        self._projector: Array | None = None

    @classmethod
    def following(cls, learner: Learner, prior: TemplatePrior | None) -> "Scorer":
        """Return a scorer for a learner that is ready. Only `bayes` can take a prior."""
        scorer = cls(learner)
        if prior and not learner.reference.apart:
            scorer._take_prior(prior).fit_beside(learner.reference.bayes, learner.trials)
        scorer.origin = LatencyOrigin(scorer.estimator.fitted.shifts, learner.layout.rate)
        return scorer

    @classmethod
    def of_prior(cls, copy: Learner, prior: TemplatePrior) -> "Scorer":
        """Return a scorer whose template is the prior. The trials of `copy` give only the noise."""
        scorer = cls(copy)
        scorer.follows = False
        scorer._copy = copy
        copy.whitener = fit_whitener(_noise_in_pieces(copy))
        copy.trials = copy.buffer.trials(copy.whitener)

        rate = copy.layout.rate
        between = _BETWEEN_SESSIONS * np.array([each.max_lag for each in copy.windows]) + 0.1
        bayes = scorer._take_prior(prior)
        bayes.assume(copy.trials, jitter=float(np.hypot(prior.jitter * rate, between.max())))

        noise = step_sizes(copy.trials.epochs) / np.sqrt(prior.worth)
        scorer.origin = LatencyOrigin(bayes.fitted.shifts[:0], rate)
        scorer.origin.anchors = peak_times(bayes.waveform, noise, bayes)
        scorer.origin.errors += Z_90 * between / rate
        scorer.complete_waveforms()
        return scorer

    @property
    def is_blank(self) -> bool:
        return self.follows and self._learner.is_blank

    def before_saving(self) -> None:
        self._estimator = self.with_prior.state() if self.with_prior else {}

    def after_loading(self, same_session: bool) -> None:
        if self._estimator:
            assert self.prior
            assert self._waveform is not None
            self.with_prior = BayesWithPrior(
                self.layout, self._waveform, self.prior.worth, self.prior.lobe
            )
            self.with_prior.restore(self._estimator, self.source.trials)
        self.complete_waveforms()

    @property
    def source(self) -> Learner:
        """The learner whose trials the template is made of."""
        return self._learner if self.follows else self._copy

    @property
    def layout(self) -> Layout:
        return self.source.layout

    @property
    def ready(self) -> bool:
        return bool(self.origin.anchors.size)

    @property
    def estimator(self) -> Estimator:
        return self.with_prior or self.source.estimator

    @property
    def bayes(self) -> Bayes:
        """The estimator if it is `bayes`, or else its reference."""
        return self.with_prior or self.source.reference.bayes

    @property
    def prior_weight(self) -> float:
        """The share of the template that is the prior's waveform."""
        return self.with_prior.prior_weight if self.with_prior else 0.0

    @property
    def fits_prior(self) -> bool:
        if not self.prior:
            return False
        at_most = self.prior.worth / (self.prior.worth + self.source.buffer.learned + 1)
        return self.prior_weight > _FITTING * at_most

    def trials_known(self, condition: int) -> int:
        """Return how many trials the template rests on, its prior's among them."""
        own = 0 if self.prior_weight == 1 else int(self.source.buffer.counts[condition])
        if self.prior and self.fits_prior:
            return own + self.prior.trials // len(self.shifted)
        return own

    def keep_its_reference(self) -> None:
        """From now on, re-reference each epoch as the trials of the `source` were."""
        self._projector = projector_of_epochs(self.source.buffer.epochs[-_FOR_THE_RANK:])
        self.renew_filters()

    def in_its_reference(self, samples: Array) -> Array:
        """Take (..., channels)."""
        return samples if self._projector is None else samples @ self._projector

    def signal_to_repair_from(self) -> Array:
        """Return earlier signal, (1, time, channels), from which a missing channel is predicted.

        What a re-referencing took out is put back as a large signal that the prediction must keep.
        """
        samples = self.source.buffer.clean_epochs().reshape(-1, len(self.source.setup.channels))
        if self._projector is not None:
            removed = np.eye(len(self._projector)) - self._projector
            samples = np.vstack([samples, _REMOVED * np.linalg.norm(samples) * removed])
        return samples[None]

    def suits_the_noise(self, epoch: Array) -> bool:
        """Judge by one epoch alone. `noise` judges by those that `check_noise` was given."""
        return self.noise.would_suit(
            self.bayes, self.source.buffer.epochs, self.in_its_reference(epoch)
        )

    def check_noise(self, epoch: Array) -> None:
        self.noise.add(self.bayes, self.source.buffer.epochs, self.in_its_reference(epoch))

    def estimate(self, epoch: Array, condition: int) -> Estimates | None:
        if not self.ready:
            return None
        return self.estimator._estimate_in(self.in_its_reference(epoch)[None], condition)

    def estimate_early(
        self, epoch: Array, condition: int, seen: int, last: bool
    ) -> Estimates | None:
        """Score an epoch's first `seen` samples, unless more are worth waiting for."""
        found, worth = self.bayes.estimate_early(self.in_its_reference(epoch), condition, seen)
        if worth > _WORTH_WAITING and not last:
            return None
        lead = self._lead
        return replace(found, **{k: vars(found)[k] + lead for k in ("shifts", "low", "high")})

    def takes_for_a_response(self, epoch: Array) -> bool:
        """Return whether an epoch's unusual power has the shape of the response."""
        if not self.ready:
            return False
        _, _, cleanness = self.bayes.examine(self.in_its_reference(epoch)[None], 0)
        return bool(cleanness[0] > 0.5)

    def describe(
        self, estimates: Estimates | None, timing_sd: float = 0.0
    ) -> dict[str, ComponentEstimate]:
        """Return one trial's estimates as they are published."""
        if estimates is None:
            return {window.name: ComponentEstimate() for window in self.layout.windows}
        return by_component(self.origin.values(estimates)[0], self.layout.windows, timing_sd)

    def realigned(self, condition: int) -> Array:
        """Return the published template within the windows, (components, time, channels).

        Where shifts help, it is the response of a trial whose amplitude is 1.
        """
        waveforms = self.waveforms[condition]
        if waveforms.shifted:
            return self._fitted_at_the_anchor(condition)
        return waveforms.components[:, self.layout.extent]

    def locked(self, condition: int) -> Array:
        """Return the part of the average that does not move, within the windows."""
        return self.waveforms[condition].locked_or_zero[self.layout.extent]

    def filters_for(self, condition: int, rest: Callable[[], list[Stretch]]) -> Filters:
        """Return the matched filters, scaled by what they do between all conditions' trials."""
        if condition not in self._filters:
            whitener = self.source.whitener
            assert whitener
            response = self._fitted_at_the_anchor(condition).sum(axis=0) + self.locked(condition)
            stretches = rest()
            made = []
            for modelled in matched_filters(response, self.waveforms[condition].weights, whitener):
                at_rest = scaled(modelled, stretches, self.layout)
                made.append(at_rest._replace(taps=self.in_its_reference(at_rest.taps)))
            patterns = leading_signals(self.signal_to_repair_from()[0])
            self._filters[condition] = Filters(made[0], made[1], patterns)
        return self._filters[condition]

    def fix(self, copy: Learner | None = None) -> None:
        """Stop following the learner, and keep it as it is now, or keep this `copy` of it."""
        self.follows = False
        if copy:
            self._copy = copy
        else:
            load(self._copy, save(self._learner), True)
        if self.with_prior:  # it must no longer share the learner's whitened trials
            self.with_prior.restore(self.with_prior.state(), self._copy.trials)

    def learn(self, scored: Estimates) -> None:
        """Follow the `source`, which has just learned the trial that was `scored`."""
        learner = self.source
        self.origin.add(scored.shifts[0], learner.setup.align.memory)
        if self.with_prior:
            self.with_prior.learn_beside(learner.reference.bayes, learner.trials)
        self.origin.follow(self.estimator.fitted.shifts, learner.trials.weights)
        has_left_its_wave = self.origin.release_outside(self.bayes._lobes, self._lead)
        if has_left_its_wave or SELDOM.falls_on(learner.buffer.learned):
            self.renew_filters()
            self.place_anchors()

    def go_on_from(self, former: "Scorer") -> None:
        """Keep the anchors of the scorer that this one replaces, so that latencies do not step."""
        trials = self._learner.trials
        theirs = former.estimator.estimate(former.in_its_reference(trials.epochs)).shifts
        self.origin = former.origin.continued(theirs, self.estimator.fitted.shifts)

    def place_anchors(self) -> None:
        """With a prior that fits, latencies stay measured to its peak, though another be larger."""
        origin = self.origin
        lead = self._lead
        near = None
        if self.fits_prior and origin.is_placed:
            near = origin.anchors - (origin.offset - lead) / self.layout.rate
        peaks = main_peaks(self.bayes, self.source.trials, near)
        widths = [window.width for window in self.layout.windows]
        origin.see(peaks, lead, widths, self.source.buffer.learned)

    def renew_filters(self) -> None:
        self._filters = {}

    def renew_waveforms(self, condition: int) -> None:
        """Average the trials that a condition has in the buffer."""
        if not self.ready:
            self.waveforms[condition] = Waveforms.unshifted(self.source, condition)
            return
        zero = self.origin.offset
        own = Waveforms.of(
            self.source, condition, self.estimator, self.bayes, zero, self.shifted[condition]
        )
        self.waveforms[condition] = _mixed(own, self.with_prior, zero) if self.with_prior else own

    def complete_waveforms(self) -> None:
        """Give waveforms to the conditions that have none, as far as there are trials."""
        for condition in set(range(len(self.shifted))) - set(self.waveforms):
            if self.with_prior and self.prior_weight == 1:
                self.waveforms[condition] = _prior_alone(self.with_prior)
            elif self.source.buffer.holds(condition):
                self.renew_waveforms(condition)

    @property
    def _lead(self) -> Array:
        return np.zeros(len(self.layout.windows)) if self.with_prior else self.source.lead

    def _take_prior(self, prior: TemplatePrior) -> BayesWithPrior:
        source = self.source
        self.prior = prior
        self._waveform = prior.on(source.setup.channels, source.layout, source.trials.epochs)
        self.with_prior = BayesWithPrior(source.layout, self._waveform, prior.worth, prior.lobe)
        return self.with_prior

    def _fitted_at_the_anchor(self, condition: int) -> Array:
        extent = self.layout.extent
        fitted = self.waveforms[condition].fitted
        return shifted(fitted, -self.origin.offset, extent.start, extent.stop)


def _noise_in_pieces(learner: Learner) -> list[tuple[int, Array]]:
    """Return the signal in and before the trials, as `fit_whitener` takes it."""
    epochs = [epoch - epoch.mean(axis=0) for epoch in learner.buffer.epochs]
    pieces = [
        stretch[first - AR_ORDER : first + _PIECE]
        for stretch in (*learner.buffer.noise_before(), *epochs)
        for first in range(AR_ORDER, len(stretch), _PIECE)
    ]
    return list(enumerate(pieces, -len(pieces)))


def _prior_alone(bayes: BayesWithPrior) -> Waveforms:
    locked = locked_part(bayes.waveform, bayes.layout.times, bayes._lobes, bayes.layout)
    components = (bayes.waveform - locked) * inside_windows(bayes.layout)
    whole = bayes.waveform[AR_ORDER:]
    return Waveforms(components, components, whole, np.ones(bayes.worth), False, 0, locked=locked)


def _mixed(own: Waveforms, bayes: BayesWithPrior, zero: Array) -> Waveforms:
    """Mix the prior's waveform into today's averages, in the share that the template has of it."""
    layout = bayes.layout
    shares = [component.prior_share or PriorShare() for component in bayes.components]
    lags = np.array([share.lag for share in shares], float)
    gains = np.array([share.gain * share.weight for share in shares], np.float32)[:, None, None]
    kept = np.array([1 - share.weight for share in shares], np.float32)[:, None, None]
    locked = locked_part(bayes.waveform, layout.times, bayes._lobes, layout)
    moving = (bayes.waveform - locked)[None]
    as_fitted = gains * shifted(moving, -lags, 0, layout.length)
    at_the_anchor = gains * shifted(moving, -lags - zero, 0, layout.length)
    inside = inside_windows(layout)

    own_noise = (own.weights @ own.weights) / own.weights.sum() ** 2
    noise = (1 - bayes.prior_weight) ** 2 * own_noise + bayes.prior_weight**2 / bayes.worth
    return replace(
        own,
        fitted=kept * own.fitted + as_fitted * inside,
        components=kept * own.components + at_the_anchor * inside,
        whole=kept[0] * own.whole + (at_the_anchor[0] + gains[0] * locked)[AR_ORDER:],
        locked=kept[0] * own.locked_or_zero + gains[0] * locked,
        weights=np.ones(round(1 / noise)),
    )
