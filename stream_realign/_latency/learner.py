"""The latency model that learns this session's trials, and knows no others."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._base.schedule import Jobs, Recurring, Schedule, TrialContext
from stream_realign._base.state import Calibration, State, Stateful
from stream_realign._latency.discovery import discover
from stream_realign._latency.neighbours import Responses
from stream_realign._latency.origin import Zero
from stream_realign._latency.reference import Reference
from stream_realign._latency.trial_buffer import TrialBuffer
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.whitening import Whitener
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import Estimator, Trials
from stream_realign.estimators._noise import learn_noise

_CALIBRATION = 8  # trials
_CALIBRATION_TO_DISCOVER = 30
_TUNED = 100  # the most recent trials, on which tuning is based
# The noise model is refitted when the trials have grown by half, and from so many on, doubled.
_NOISE_SETTLED = 64
# It is also refitted once both of these have passed.
_NOISE_TRIALS = 100
_NOISE_SECONDS = 120.0
# And it is refitted when so many trials differ in power by this factor.
_NOISE_LOOK = 16
_NOISE_CHANGE = 1.4


class Setup(NamedTuple):
    """What a group's models are made for."""

    align: Align
    layout: Layout
    channels: list[str]
    names: list[str]  # of the conditions
    jobs: Jobs
    eog: tuple[str, ...] = ()  # the channels that are read only for the eyes


class NewTrial(NamedTuple):
    """A trial that is to be learned. The arrays are (time, channels)."""

    condition: int  # its place among the group's names
    epoch: Array  # without the neighbours and the eyes
    before: Array  # see `Epoch.noise`
    approach: Array  # see `Epoch.approach`
    plain: Array  # as it was recorded
    responses: Responses | None  # of its neighbours


class Learner(Stateful):
    """The recent trials, their noise model, and the method fitted to them once it is `ready`."""

    ready: Calibration[bool]
    windows: Calibration[tuple[ComponentWindow, ...]]  # `discover` changes them
    buffer: Calibration[TrialBuffer]
    whitener: Calibration[Whitener | None]
    responses: Calibration[Responses | None]  # of the neighbours, as its latest trial had them
    zero: Calibration[Zero]  # of the reference's shifts
    tuned: Calibration[dict[str, Any]]
    _tuning: Calibration[Recurring]
    _noise_due: Calibration[int]
    _times: Calibration[dict[str, float]]  # of the last trial, and of the last fit of the noise
    _weights: Calibration[Array]  # these three are as `before_saving` left them
    _estimator: Calibration[State]
    _reference: Calibration[State]

    def __init__(self, setup: Setup) -> None:
        align = setup.align
        self.setup = setup
        self.layout = setup.layout
        self.ready = False
        self.windows = setup.layout.windows
        self.buffer = TrialBuffer(
            setup.layout.length, len(setup.channels), align.memory, len(setup.names)
        )
        self.whitener = None
        self.responses = None
        self.zero = Zero(np.zeros((0, 0)))
        self.tuned = {}
        self.estimator = registry.build(align, self.layout)  # so that it may refuse its options now
        self.reference: Reference
        self.trials: Trials  # what the estimator was last fitted to

        default = _CALIBRATION_TO_DISCOVER if align.discover else _CALIBRATION
        self._calibration = min(align.calibration or default, align.memory)
        first_tuning = self._calibration + 4 if registry.candidates(align) else 2**62
        self._tuning = Recurring(
            setup.jobs, "tuning", first_tuning, Schedule(0.6, 200), allowed=0.25
        )
        self._noise_due = 0
        self._times = {"trial": 0.0, "noise": 0.0}
        self._weights = np.zeros(0)
        self._estimator = {}
        self._reference = {}

    @property
    def is_blank(self) -> bool:
        return not self.buffer.criterion

    def before_saving(self) -> None:
        if self.ready:
            self._weights = self.trials.weights
            self._estimator = self.estimator.state()
            if not isinstance(self.estimator, Stateful):  # it may write to those arrays later
                self._estimator = {name: np.array(a) for name, a in self._estimator.items()}
            self._reference = self.reference.bayes.state() if self.reference.apart else {}

    def after_loading(self, same_session: bool) -> None:
        self.layout = self.layout.with_windows(self.windows)
        if self.buffer.learned:
            self.trials = self.buffer.trials(self.whitener)
        if self.ready:
            self.trials = replace(self.trials, weights=self._weights)
            self.estimator = registry.build(self.setup.align, self.layout, self.tuned)
            self.estimator.restore({n: a.copy() for n, a in self._estimator.items()}, self.trials)
            self.reference = Reference(self.estimator, self.trials, self._reference)
            self.zero.follow(self.reference.bayes.fitted.shifts, self.trials.weights)

    @property
    def reach(self) -> float:
        """The seconds within which two trials can be shifted onto the same stretch of noise."""
        return (2 * max(window.max_lag for window in self.windows) + 3) / self.layout.rate

    @property
    def lead(self) -> Array:
        """See `Reference.lead`."""
        return self.reference.lead(self.estimator, self.trials)

    def learn(self, context: TrialContext, trial: NewTrial, in_use: Layout) -> None:
        """Learn a trial. Components that were discovered before are `in_use`, and are kept."""
        if self.ready and self._noise_is_due(context.time) and not context.defer_refits:
            self._refit_noise(self.estimator)
            self._times["noise"] = context.time

        self._append(context, trial)
        if self.ready:
            self._update(context)
        elif self.buffer.learned >= self._calibration:
            self._calibrate(in_use)

    def teach_the_method(self, context: TrialContext, trial: NewTrial) -> None:
        """Give a trial to the method alone. The noise model and the reference stay as they are."""
        self._append(context, trial)
        self.estimator.learn(self.trials)
        self.reference.bayes.remember(self.trials)

    def _append(self, context: TrialContext, trial: NewTrial) -> None:
        if self.ready:
            unseen = self.reference.bayes._estimate_in(trial.epoch[None], trial.condition)
            self.zero.add(unseen.shifts[0], self.setup.align.memory)
        overlaps = abs(context.time - self._times["trial"]) < self.reach
        self._times["trial"] = context.time
        self.responses = trial.responses
        self.buffer.append(trial.epoch, trial.before, trial.condition, overlaps)
        self.buffer.note_approach(trial.approach)
        self.trials = self.buffer.trials(self.whitener)

    def _update(self, context: TrialContext) -> None:
        picked = self._tuning.collect(self.buffer.learned, context)
        if picked and picked != self.tuned:
            self.tuned = picked
            self.estimator = registry.build(self.setup.align, self.layout, picked)
            self.estimator.fit(self.trials)
        else:
            self.estimator.learn(self.trials)
        self.reference.learn(self.trials)

        self.zero.follow(self.reference.bayes.fitted.shifts, self.trials.weights)
        self._tuning.start(self.buffer.learned, context, self._tune)

    def _calibrate(self, in_use: Layout) -> None:
        align = self.setup.align
        if align.discover:
            discovered_before = in_use.windows[0].name not in align.components
            self.layout = in_use if discovered_before else discover(self.trials, self.layout)
            self.windows = self.layout.windows
        self._refit_noise(None)
        self._noise_due = 0  # it is refitted as soon as there are responses to take out
        self.trials = replace(self.trials, whitener=self.whitener)
        self.estimator = registry.build(align, self.layout, self.tuned)
        self.estimator.fit(self.trials)
        self.reference = Reference(self.estimator, self.trials)
        self.zero = Zero(self.reference.bayes.fitted.shifts)
        self.ready = True

    def _refit_noise(self, fitted: Estimator | None) -> None:
        settled = self.buffer.learned >= _NOISE_SETTLED
        step = 3 if settled and self.buffer.dense else 1
        self.whitener = learn_noise(self.trials, self.buffer.noise_before(), fitted, step)
        self._noise_due = Schedule(1.0 if settled else 0.5).after(self.buffer.learned)

    def _noise_is_due(self, time: float) -> bool:
        assert self.whitener
        age = abs(time - self._times["noise"])
        since = self.buffer.learned - int(self.whitener.unseen)
        if self.buffer.learned >= self._noise_due:
            return True
        if age > _NOISE_SECONDS and since >= _NOISE_TRIALS:
            return True
        # Trials that come faster than one a second share their noise, so more are needed.
        per_second = round(since / (age + 1e-9))
        look = _NOISE_LOOK * min(max(per_second, 1), 5)
        if since < look or since % _NOISE_LOOK or since >= len(self.trials.epochs):
            return False
        power = self.reference.bayes.white.power
        at_the_fit = median(power[:-since][-3 * look :])
        change = median(power[-look:]) / (at_the_fit + 1e-30)
        return not 1 / _NOISE_CHANGE < change < _NOISE_CHANGE

    def _tune(self) -> partial[dict[str, Any]]:
        whole = self.trials
        first = whole.first + max(0, len(whole.epochs) - _TUNED)
        weights = whole.weights[-_TUNED:]
        recent = Trials(whole.epochs[-_TUNED:], weights / weights.max(), whole.whitener, first)
        return partial(registry.tune, self.setup.align, self.layout, recent)
