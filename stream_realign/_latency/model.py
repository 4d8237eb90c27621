"""The latency model of one condition, or of several that share it: estimate a trial, then learn."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._core.schedule import Jobs, Recurring, Schedule, TrialContext
from stream_realign._core.state import Calibration, State, Stateful
from stream_realign._latency.discovery import discover
from stream_realign._latency.expected import Expected
from stream_realign._latency.origin import LatencyOrigin, by_component
from stream_realign._latency.peaks import Named, main_peaks, named_peaks
from stream_realign._latency.templates import SELDOM, Templates, Waveforms
from stream_realign._latency.trial_buffer import TrialBuffer
from stream_realign._latency.verdict import Reference
from stream_realign._signal.layout import AR_ORDER, ComponentWindow, Layout
from stream_realign._signal.posterior import fine_shifts
from stream_realign._signal.whitening import Whitener
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._bayes.guide import Earlier
from stream_realign.estimators._interface import Estimates, Estimator, Trials
from stream_realign.estimators._noise import learn_noise
from stream_realign.messages import ComponentEstimate

_CALIBRATION, _CALIBRATION_TO_DISCOVER = 8, 30  # trials
_TUNED = 100  # the most recent trials, on which tuning is based
_NOISE_SETTLED = 64  # trials; the noise is refitted when they have grown by half, later doubled
_NOISE_TRIALS, _NOISE_SECONDS = 100, 120.0  # and also once both of these have passed
_NOISE_LOOK, _NOISE_CHANGE = 16, 1.4  # and when so many trials differ in power by this factor
_FITTING = 0.15  # of the weight that a prior could have: the least that one which fits has
_WORTH_WAITING = 0.02  # of the jitter's SD


class LatencyModel(Stateful):
    """Until it is `ready`, the model is calibrating and gives no estimates."""

    windows: Calibration[tuple[ComponentWindow, ...]]  # `discover` changes them
    buffer: Calibration[TrialBuffer]
    whitener: Calibration[Whitener | None]
    origin: Calibration[LatencyOrigin]
    templates: Calibration[Templates]
    tuned: Calibration[dict[str, Any]]
    expected: Calibration[Expected | None]  # an earlier calibration's waveform, as a prior
    _earlier: Calibration[Array | None]  # the same on these channels, at their size
    _tuning: Calibration[Recurring]
    _noise_due: Calibration[int]
    _times: Calibration[dict[str, float]]  # of the last trial, and of the last fit of the noise
    _weights: Calibration[Array]  # these three are as `before_saving` left them
    _estimator: Calibration[State]
    _reference: Calibration[State]

    def __init__(
        self, align: Align, layout: Layout, channels: list[str], names: list[str], jobs: Jobs
    ) -> None:
        self.align, self.layout, self.channels, self.names = align, layout, channels, names
        self.windows, self.whitener, self.tuned = layout.windows, None, {}
        self.buffer = TrialBuffer(layout.length, len(channels), align.memory, len(names))
        self.origin = LatencyOrigin(np.zeros((0, 0)), layout.rate)
        self.templates, self.expected, self._earlier = Templates(self), None, None
        self.estimator = registry.build(align, layout)  # so that it may refuse its options now
        self.reference: Reference
        self.trials: Trials  # what the estimator was last fitted to
        default = _CALIBRATION_TO_DISCOVER if align.discover else _CALIBRATION
        self._calibration = min(align.calibration or default, align.memory)
        self._noise_due, self._times = 0, {"trial": 0.0, "noise": 0.0}
        self._weights, self._estimator, self._reference = np.zeros(0), {}, {}
        first = self._calibration + 4 if registry.candidates(align) else 2**62
        self._tuning = Recurring(jobs, "tuning", first, Schedule(0.6, 200), allowed=0.25)
        self.named()  # a wrong channel name is refused before any trial

    @property
    def is_blank(self) -> bool:
        return not (self.buffer.criterion or self.expected)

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
            self.estimator = self._built()
            self.estimator.restore({n: a.copy() for n, a in self._estimator.items()}, self.trials)
            self.reference = Reference(self.estimator, self.trials, self._reference)

    @property
    def ready(self) -> bool:
        return bool(self.origin.anchors.size)

    @property
    def reach(self) -> float:
        """The seconds within which two trials can be shifted onto the same stretch of noise."""
        return (2 * max(span.max_lag for span in self.windows) + 3) / self.layout.rate

    @property
    def earlier(self) -> Earlier | None:
        if self._earlier is None or not self.expected:
            return None
        return Earlier(self._earlier, self.expected.worth)

    @property
    def weight(self) -> float:
        """The share of the template that is the `expected` waveform."""
        components = (
            self.estimator.components if isinstance(self.estimator, Bayes) and self.ready else []
        )
        return float(sum(c.use.weight for c in components) / max(len(components), 1))

    @property
    def fits_prior(self) -> bool:
        worth = self.expected.worth if self.expected else 0
        return self.weight > _FITTING * worth / (worth + self.buffer.learned + 1)

    def expect(self, waveforms: Waveforms) -> Expected:
        """Return a condition's waveforms as the prior of another session."""
        priors = [c.priors[0].shift for c in self.reference.bayes.components] if self.ready else []
        spreads = [
            prior @ fine_shifts(w.max_lag) ** 2
            for prior, w in zip(priors, self.windows, strict=False)
        ]
        usual = max(window.max_lag for window in self.windows) / 3
        jitter = float(np.sqrt(max(spreads, default=usual**2))) / self.layout.rate
        trials = waveforms.count + (
            self.expected.trials if self.expected and self.fits_prior else 0
        )
        axis = self.channels, self.layout.times[AR_ORDER:]
        return Expected.of(waveforms.whole, self.buffer.epochs, *axis, jitter, trials)

    def named(self) -> list[Named]:
        return named_peaks(self.align, self.layout, self.channels)

    def estimate(self, epoch: Array, condition: int) -> Estimates | None:
        return self.estimator._estimate_in(epoch[None], condition) if self.ready else None

    def takes_for_a_response(self, epoch: Array) -> bool:
        """Return whether an epoch's unusual power has the shape of the response."""
        return self.ready and bool(self.reference.bayes.examine(epoch[None], 0)[2][0] > 0.5)

    def estimate_early(
        self, epoch: Array, condition: int, seen: int, last: bool
    ) -> Estimates | None:
        """Score an epoch's first `seen` samples, unless more are worth waiting for."""
        found, worth = self.reference.bayes.estimate_early(epoch, condition, seen)
        if worth > _WORTH_WAITING and not last:
            return None
        lead = self.reference.lead
        return replace(found, **{k: vars(found)[k] + lead for k in ("shifts", "low", "high")})

    def describe(self, estimates: Estimates | None) -> dict[str, ComponentEstimate]:
        """Return one trial's estimates as they are published."""
        if estimates is None:
            return {span.name: ComponentEstimate() for span in self.windows}
        return by_component(self.origin.values(estimates)[0], self.windows)

    def learn(
        self,
        context: TrialContext,
        condition: int,
        epoch: Array,
        before: Array,
        estimates: Estimates | None,
        former: "LatencyModel | None" = None,
    ) -> None:
        """Learn an epoch, with its `estimates` by this model and the noise `before` it.

        A `former` model has scored the trials so far. Its components are kept, and its anchors.
        """
        if self.ready and self._noise_is_due(context.time) and not context.defer_refits:
            self._refit_noise(self.estimator)
            self._times["noise"] = context.time
        overlaps = abs(context.time - self._times["trial"]) < self.reach
        self._times["trial"] = context.time
        self.buffer.append(epoch, before, condition, overlaps)
        self.trials, learned = self.buffer.trials(self.whitener), self.buffer.learned
        if estimates:
            self.origin.add(estimates.shifts[0], self.align.memory)
            picked = self._tuning.collect(learned, context)
            if picked and picked != self.tuned:
                self.tuned, self.estimator = picked, registry.build(self.align, self.layout, picked)
                self.estimator.fit(self.trials)
            else:
                self.estimator.learn(self.trials)
            self.origin.follow(self.estimator.fitted.shifts, self.trials.weights)
            self.reference.learn(self.estimator, self.trials)
            if not all(self.origin.settled) and SELDOM.falls_on(learned):
                self._place_anchors()
            self._tuning.start(learned, context, self._tune)
        elif learned >= self._calibration:
            self._calibrate(former)
        self.templates.note_trial(renewed=not estimates or self.trials._renewal_due)

    def _calibrate(self, former: "LatencyModel | None") -> None:
        if self.align.discover:
            found = former and former.windows[0].name not in self.align.components
            self.layout = former.layout if former and found else discover(self.trials, self.layout)
            self.windows = self.layout.windows
        self._refit_noise(None)
        self.trials = replace(self.trials, whitener=self.whitener)
        self._scale_expected()
        self.estimator = self._built()
        self.estimator.fit(self.trials)
        self.reference, self._noise_due = Reference(self.estimator, self.trials), 0
        self.origin = LatencyOrigin(self.estimator.fitted.shifts, self.layout.rate)
        if former and former.windows == self.windows and self.fits_prior:
            self.origin.succeed(former.origin, former.estimator.estimate(self.trials.epochs).shifts)
        self._place_anchors()

    def _scale_expected(self) -> None:
        if self.expected:
            self._earlier = self.expected.on(self.channels, self.layout, self.trials.epochs)

    def _built(self) -> Estimator:
        estimator = registry.build(self.align, self.layout, self.tuned)
        if isinstance(estimator, Bayes):
            estimator.earlier = self.earlier
        return estimator

    def _place_anchors(self) -> None:
        """With a prior that fits, latencies stay measured to its peak, though another be larger."""
        origin, near = self.origin, None
        if self.fits_prior and origin.errors.any():
            near = origin.anchors - (origin.offset - self.reference.lead) / self.layout.rate
        peaks = main_peaks(self.reference.bayes, self.trials, self.named(), near)
        widths = [window.width for window in self.windows]
        self.origin.see(peaks, self.reference.lead, widths, self.buffer.learned)

    def _refit_noise(self, fitted: Estimator | None) -> None:
        settled = self.buffer.learned >= _NOISE_SETTLED
        step = 3 if settled and self.buffer.dense else 1
        self.whitener = learn_noise(self.trials, self.buffer.noise_before(), fitted, step)
        self._noise_due = Schedule(1.0 if settled else 0.5).after(self.buffer.learned)

    def _noise_is_due(self, time: float) -> bool:
        assert self.whitener
        learned, age = self.buffer.learned, abs(time - self._times["noise"])
        since = learned - int(self.whitener.unseen)
        if learned >= self._noise_due or (age > _NOISE_SECONDS and since >= _NOISE_TRIALS):
            return True
        # Trials that come faster than one a second share their noise, so more are needed.
        look = _NOISE_LOOK * min(max(round(since / (age + 1e-9)), 1), 5)
        if since < look or since % _NOISE_LOOK or since >= len(self.trials.epochs):
            return False
        power = self.reference.bayes.white.power
        change = median(power[-look:]) / (median(power[:-since][-3 * look :]) + 1e-30)
        return not 1 / _NOISE_CHANGE < change < _NOISE_CHANGE

    def _tune(self) -> partial[dict[str, Any]]:
        whole = self.trials
        first, weights = whole.first + max(0, len(whole.epochs) - _TUNED), whole.weights[-_TUNED:]
        recent = Trials(whole.epochs[-_TUNED:], weights / weights.max(), whole.whitener, first)
        return partial(registry.tune, self.align, self.layout, recent)
