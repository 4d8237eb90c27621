"""The latency model of one condition, or of several that share it: estimate a trial, then learn."""

import math
from collections import deque
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._core.schedule import Recurring, Submit, TrialContext
from stream_realign._core.state import State, as_array, from_array, nested, part
from stream_realign._latency.assessment import Assessment
from stream_realign._latency.discovery import discover
from stream_realign._latency.origin import LatencyOrigin
from stream_realign._latency.peaks import Named, main_peaks, named_peaks
from stream_realign._latency.population import Population
from stream_realign._latency.trial_buffer import TrialBuffer
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.whitening import Whitener
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import Estimates, Estimator, Trials
from stream_realign.estimators._noise import learn_noise
from stream_realign.messages import ComponentEstimate

_CALIBRATION = 8
_CALIBRATION_TO_DISCOVER = 30
_TUNED = 100  # the most recent trials, on which tuning is based
_NOISE_SETTLED = 64  # trials; the noise is refitted when they have grown by half, later doubled
_NOISE_TRIALS, _NOISE_SECONDS = 100, 120.0  # and also once both of these have passed
_NOISE_LOOK, _NOISE_CHANGE = 16, 1.4  # and when so many trials differ in power by this factor
_WORTH_WAITING = 0.02  # of the jitter's SD

Revision = tuple[int, dict[str, ComponentEstimate]]


class LatencyModel:
    """Until `origin` is set, the model is calibrating and gives no estimates."""

    def __init__(
        self, align: Align, layout: Layout, channels: list[str], names: list[str], submit: Submit
    ) -> None:
        self.align, self.layout, self.channels, self.names = align, layout, channels, names
        self.buffer = TrialBuffer(layout.length, len(channels), align.memory, len(names))
        self.origin: LatencyOrigin | None = None
        self.whitener: Whitener | None = None
        self.tuned: dict[str, Any] = {}
        self.estimator = registry.build(self.align, self.layout)
        self.assessment = Assessment(self.estimator)
        self.trials: Trials  # what the estimator was last fitted to
        default = _CALIBRATION_TO_DISCOVER if align.discover else _CALIBRATION
        self._calibration = min(align.calibration or default, align.memory)
        self._numbers: deque[int] = deque(maxlen=align.memory)  # 0 for an earlier session's trial
        self._noise_due = 0
        self._times = dict.fromkeys(["trial", "evidence", "noise"], 0.0)  # of the last of each
        first_tuning = self._calibration + 4 if registry.candidates(align) else 2**62
        self._tuning = Recurring(submit, first_tuning, 1.6, 200, allowed=0.25)
        self._named()  # a wrong channel name is refused before any trial

    def estimate(self, epoch: Array, condition: str) -> Estimates | None:
        number = self.names.index(condition)
        return self.estimator._estimate_in(epoch[None], number) if self.origin else None

    def estimate_early(
        self, epoch: Array, condition: str, seen: int, last: bool
    ) -> Estimates | None:
        """Score an epoch's first `seen` samples, unless more are worth waiting for."""
        reference, lead = self.assessment.reference, self.assessment.lead
        found, worth = reference.estimate_early(epoch, self.names.index(condition), seen)
        if worth > _WORTH_WAITING and not last:
            return None
        return replace(found, **{k: vars(found)[k] + lead for k in ("shifts", "low", "high")})

    def describe(self, estimates: Estimates | None) -> dict[str, ComponentEstimate]:
        """Return one trial's estimates as they are published."""
        if estimates is None:
            return {span.name: ComponentEstimate() for span in self.layout.windows}
        return self._components(self._values(estimates, 0))

    def population(self) -> Population:
        """Describe every trial so far, on the anchor that they give."""
        assert self.origin
        pairs = [pair for pair in self.align.contrasts if pair[0] in self.names]
        return self.assessment.population(
            self.trials, self.origin.offset, self._named(), self.names, pairs
        )

    def revisions(self, anchors: Array) -> list[Revision]:
        """Return the last estimates of this session's trials, measured to other anchors."""
        assert self.origin
        held = [(n, self._values(self.estimator.fitted, i)) for i, n in enumerate(self._numbers)]
        change = np.outer([1, 1, 1, 0, 0], anchors - self.origin.anchors)
        every = self.assessment.history.published() + held
        return [(number, self._components(values + change)) for number, values in every if number]

    def learn(
        self,
        context: TrialContext,
        condition: str,
        epoch: Array,
        before: Array,
        estimates: Estimates | None,
    ) -> list[Revision]:
        """Learn an epoch and the noise `before` it. Return the estimates of a trial that leaves."""
        leaving = self._retire() if len(self._numbers) == self.align.memory else []
        if self.origin and self._noise_is_due(context.time) and not context.defer_refits:
            self._refit_noise(self.estimator)
            self._times["noise"] = context.time
        # Two trials this close can be shifted onto the same stretch of noise.
        reach = (2 * max(span.max_lag for span in self.layout.windows) + 3) / self.layout.rate
        overlaps = abs(context.time - self._times["trial"]) < reach
        counts = abs(context.time - self._times["evidence"]) >= reach
        self._times |= dict.fromkeys(["trial", "evidence"] if counts else ["trial"], context.time)
        self.buffer.append(epoch, before, self.names.index(condition), overlaps)
        self._numbers.append(context.trial)
        self.trials = self.buffer.trials(self.whitener)
        learned = self.buffer.learned
        if self.origin and estimates:
            self.origin.add(estimates.shifts[0], self.align.memory)
            picked = self._tuning.collect(learned, context)
            if picked and picked != self.tuned:
                self.tuned, self.estimator = picked, registry.build(self.align, self.layout, picked)
                self.estimator.fit(self.trials)
            else:
                self.estimator.learn(self.trials)
            self.origin.follow(self.estimator.fitted.shifts, self.trials.weights)
            self.assessment.learn(self.estimator, self.trials, counts)
            self._tuning.start(learned, context, self._tune)
        elif learned >= self._calibration:
            self._calibrate()
        return leaving

    def _retire(self) -> list[Revision]:
        assert self.origin
        number, values = self._numbers[0], self._values(self.estimator.fitted, 0)
        self.assessment.retire(self.trials, number, values, self.origin.offset)
        return [(number, self._components(values))] if number else []

    def _values(self, estimates: Estimates, row: int) -> Array:
        """Return a trial's latency, its interval, amplitude and `p_response`, (5, components)."""
        assert self.origin
        shifts, amplitudes, low, high, p_response = vars(estimates).values()
        lacking = np.full(shifts.shape[1], np.nan)
        fields = shifts, low, high, amplitudes, p_response
        values = np.array([lacking if field is None else field[row] for field in fields], float)
        values[:3] = self.origin.latencies(values[:3])
        return values

    def _components(self, values: Array) -> dict[str, ComponentEstimate]:
        described = {}
        for span, column in zip(self.layout.windows, values.T.tolist(), strict=True):
            known: list[Any] = [None if math.isnan(value) else value for value in column]
            latency, low, high, amplitude, p_response = known
            described[span.name] = ComponentEstimate(
                latency=latency,
                interval=None if low is None else (low, high),
                amplitude=amplitude,
                p_response=p_response,
            )
        return described

    def _named(self) -> list[Named]:
        return named_peaks(self.align, self.layout, self.channels)

    def _calibrate(self) -> None:
        if self.align.discover:
            self.layout = discover(self.trials, self.layout)
            self.estimator = registry.build(self.align, self.layout)
            self.assessment = Assessment(self.estimator)
        self._refit_noise(None)
        self.trials = replace(self.trials, whitener=self.whitener)
        self.estimator.fit(self.trials)
        self.assessment.fit(self.estimator, self.trials)
        self._noise_due = 0
        anchors = main_peaks(self.estimator, self.trials, self._named())[0]
        self.origin = LatencyOrigin(anchors, self.estimator.fitted.shifts, self.layout.rate)

    def _refit_noise(self, fitted: Estimator | None) -> None:
        step = 3 if self.buffer.learned >= _NOISE_SETTLED and self.buffer.dense else 1
        self.whitener = learn_noise(self.trials, self.buffer.noise_before(), fitted, step)
        learned = self.buffer.learned
        self._noise_due = math.ceil(learned * (1.5 if learned < _NOISE_SETTLED else 2))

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
        power = self.assessment.reference.white.power
        change = median(power[-look:]) / (median(power[:-since][-3 * look :]) + 1e-30)
        return not 1 / _NOISE_CHANGE < change < _NOISE_CHANGE

    def _tune(self) -> partial[dict[str, Any]]:
        whole = self.trials
        first, weights = whole.first + max(0, len(whole.epochs) - _TUNED), whole.weights[-_TUNED:]
        recent = Trials(whole.epochs[-_TUNED:], weights / weights.max(), whole.whitener, first)
        return partial(registry.tune, self.align, self.layout, recent)

    def state(self) -> State:
        plain = {
            "spans": [astuple(span) for span in self.layout.windows],
            "numbers": list(self._numbers),
            "noise_due": self._noise_due,
            "tuned": self.tuned,
            "times": self._times,
        }
        state = {"plain": as_array(plain)} | nested("window", self.buffer.state())
        state |= nested("tuning", self._tuning.state())
        if self.origin and self.whitener:
            names = self.whitener.__dataclass_fields__
            state |= nested("whitener", {name: getattr(self.whitener, name) for name in names})
            state |= nested("reference", self.origin.state())
            state |= nested("estimator", self.estimator.state()) | {"weights": self.trials.weights}
            state |= nested("assessment", self.assessment.state())
        return state

    def restore(self, state: State, same_session: bool) -> None:
        plain = from_array(state["plain"])
        self.layout = self.layout.with_windows(
            tuple(ComponentWindow(*span) for span in plain["spans"])
        )
        self._numbers.extend(n if same_session else 0 for n in plain["numbers"])
        if "due" in plain:  # as the first release saved its schedules
            plain["noise_due"], _, self._tuning.due = plain["due"]
        self._noise_due = plain["noise_due"]
        self._tuning.restore(part("tuning", state))
        self.tuned = plain["tuned"]
        self._times |= plain.get("times", {})
        self.buffer.restore(part("window", state))
        self.estimator = registry.build(self.align, self.layout, self.tuned)
        self.assessment = Assessment(self.estimator)
        if "weights" in state:
            saved = part("whitener", state)
            lacking = {
                "ordinary": np.ones(len(saved["noise"]), "f"),
                "unseen": np.array(2**62),
            }
            self.whitener = Whitener(**lacking | saved)  # the first release saved neither
            self.origin = LatencyOrigin.restored(part("reference", state), self.layout.rate)
            self.trials = replace(self.buffer.trials(self.whitener), weights=state["weights"])
            self.estimator.restore(part("estimator", state), self.trials)
            saved = part("assessment", state)
            self.assessment.restore(saved, self.estimator, self.trials, same_session)
            if (tested := plain.get("verdict")) and tested["dtav"] > 0:  # the first release's
                self.assessment.evidence.accept(tested["p_value"])
        elif self.buffer.learned:
            self.trials = self.buffer.trials(None)
