"""One condition's latency model in the stream: estimate a trial, then learn it."""

import math
from collections import deque
from dataclasses import asdict, astuple, replace
from functools import partial
from typing import Any

from stream_realign._algorithms.erp.layout import ComponentWindow, Layout
from stream_realign._algorithms.erp.matched_filter import matched_filter
from stream_realign._algorithms.erp.whitening import Whitener
from stream_realign._arrays import Array
from stream_realign._engine.jobs import Recurring, Submit, TrialContext
from stream_realign._engine.latency.discovery import discover
from stream_realign._engine.latency.origin import LatencyOrigin
from stream_realign._engine.latency.peaks import main_peaks
from stream_realign._engine.latency.surrogate_test import Verdict, surrogate_test
from stream_realign._engine.latency.trial_buffer import TESTED, TrialBuffer
from stream_realign._engine.state import State, as_array, from_array, nested, part
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import Estimates, Estimator, Trials
from stream_realign.estimators._noise import learn_noise
from stream_realign.messages import ComponentEstimate

_CALIBRATION = 8
_CALIBRATION_TO_DISCOVER = 30
_PACE = {False: (1.5, 100), True: (2.5, 200)}  # of the tests: growth, and longest interval
_NOISE_GROWTH, _NOISE_LONGEST = 1.25, 100  # the intervals at which the noise model is refitted

Revision = tuple[int, dict[str, ComponentEstimate]]


class LatencyModel:
    """Until `origin` is set, the model is calibrating and gives no estimates."""

    def __init__(self, align: Align, layout: Layout, channels: int, submit: Submit) -> None:
        self.align, self.layout = align, layout
        self.buffer = TrialBuffer(layout.length, channels, align.memory)
        self.origin: LatencyOrigin | None = None
        self.whitener: Whitener | None = None
        self.verdict: Verdict | None = None
        self.tested_at = 0
        self.tuned: dict[str, Any] = {}
        self.estimator = registry.build(self.align, self.layout)
        self.trials: Trials  # what the estimator was last fitted to
        default = _CALIBRATION_TO_DISCOVER if align.discover else _CALIBRATION
        self._calibration = min(align.calibration or default, align.memory)
        self._numbers: deque[int] = deque(maxlen=align.memory)  # 0 for an earlier session's trial
        self._noise_due, self._last = 0, 0.0
        self._filter: tuple[Array, float] | None = None
        self._testing = Recurring(submit, self._calibration + 2, *_PACE[False])
        first_tuning = self._calibration + 4 if registry.candidates(align) else 2**62
        self._tuning = Recurring(submit, first_tuning, 1.6, 200, allowed=0.25)

    def estimate(self, epoch: Array) -> Estimates | None:
        return self.estimator.estimate(epoch[None]) if self.origin else None

    def describe(self, estimates: Estimates | None, row: int = 0) -> dict[str, ComponentEstimate]:
        """Return one trial's estimates as they are published."""
        if estimates is None or self.origin is None:
            return {span.name: ComponentEstimate() for span in self.layout.windows}
        fields: list[Any] = [None if v is None else v[row] for v in vars(estimates).values()]
        shifts, amplitudes, low, high, p_response = fields
        latency = self.origin.latencies
        return {
            span.name: ComponentEstimate(
                latency=float(latency(shifts)[k]),
                interval=None if low is None else (float(latency(low)[k]), float(latency(high)[k])),
                amplitude=None if amplitudes is None else float(amplitudes[k]),
                p_response=None if p_response is None else float(p_response[k]),
            )
            for k, span in enumerate(self.layout.windows)
        }

    def detector(self, waveform: Array) -> tuple[Array, float]:
        """Return the `matched_filter` of the present template, or of one a few trials older."""
        assert self.whitener
        if self._filter is None or self.trials._renewal_due:
            self._filter = matched_filter(waveform, self.trials.weights, self.whitener)
        return self._filter

    def revisions(self, count: int | None = None) -> list[Revision]:
        """Return the present estimates for the window's oldest trials, or for all of them."""
        if self.origin is None:
            return []
        numbers = list(enumerate(self._numbers))[:count]
        return [(n, self.describe(self.estimator.fitted, row)) for row, n in numbers if n]

    def learn(
        self, context: TrialContext, parts: tuple[Array, Array, Array], estimates: Estimates | None
    ) -> list[Revision]:
        """Learn an epoch with its noise. Return the final estimates of a trial that leaves."""
        leaving = self.revisions(1) if len(self._numbers) == self.align.memory else []
        if self.origin and self.buffer.learned >= self._noise_due and not context.defer_refits:
            self._refit_noise(self.estimator)
        self.buffer.append(*parts, 0, abs(context.time - self._last) < 0.45)
        self._last = context.time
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
            self._take(self._testing.collect(learned, context))
            self._testing.start(learned, context, self._test)
            self._tuning.start(learned, context, self._tune)
        elif learned >= self._calibration:
            self._calibrate()
        return leaving

    def conclude(self) -> bool:
        """Bring the verdict up to the last trial. Return whether it changed."""
        before = self.tested_at
        self._take(self._testing.finish())
        if self.origin and self.tested_at < self.buffer.learned:
            self.verdict, self.tested_at = self._test()(), self.buffer.learned
        return self.tested_at != before

    def _take(self, verdict: Verdict | None) -> None:
        if verdict:
            self.verdict, self.tested_at = verdict, self._testing.started
            # Once it is aligned, nobody is waiting for the next verdict.
            self._testing.growth, self._testing.longest = _PACE[verdict.aligned]

    def _calibrate(self) -> None:
        if self.align.discover:
            self.layout = discover(self.trials, self.layout)
            self.estimator = registry.build(self.align, self.layout)
        self._refit_noise(None)
        self.trials = replace(self.trials, whitener=self.whitener)
        self.estimator.fit(self.trials)
        self._noise_due = 0
        anchors = main_peaks(self.estimator, self.trials)
        self.origin = LatencyOrigin(anchors, self.estimator.fitted.shifts, self.layout.rate)

    def _refit_noise(self, fitted: Estimator | None) -> None:
        self.whitener = learn_noise(self.trials, self.buffer.noise_before(), fitted)
        learned = self.buffer.learned
        self._noise_due = min(math.ceil(learned * _NOISE_GROWTH), learned + _NOISE_LONGEST)

    def _recent(self) -> Trials:
        whole = self.trials
        first = whole.first + max(0, len(whole.epochs) - TESTED)
        weights = whole.weights[-TESTED:]
        return Trials(whole.epochs[-TESTED:], weights / weights.max(), whole.whitener, first)

    def _test(self) -> partial[Verdict]:
        # Tuned settings were picked for their dTAV, which flatters them: test the untuned ones.
        make = partial(registry.build, self.align, self.layout)
        was_aligned = bool(self.verdict and self.verdict.aligned)
        return partial(surrogate_test, make, self._recent(), self.buffer.noise_epochs, was_aligned)

    def _tune(self) -> partial[dict[str, Any]]:
        return partial(registry.tune, self.align, self.layout, self._recent())

    def state(self) -> State:
        plain = {
            "spans": [astuple(span) for span in self.layout.windows],
            "numbers": list(self._numbers),
            "noise_due": self._noise_due,
            "tuned": self.tuned,
            "verdict": self.verdict and asdict(self.verdict),
            "tested_at": self.tested_at,
        }
        state = {"plain": as_array(plain)} | nested("window", self.buffer.state())
        state |= nested("testing", self._testing.state()) | nested("tuning", self._tuning.state())
        if self.origin and self.whitener:
            names = self.whitener.__dataclass_fields__
            state |= nested("whitener", {name: getattr(self.whitener, name) for name in names})
            state |= nested("reference", self.origin.state())
            state |= nested("estimator", self.estimator.state()) | {"weights": self.trials.weights}
        return state

    def restore(self, state: State, same_session: bool) -> None:
        plain = from_array(state["plain"])
        self.layout = self.layout.with_windows(
            tuple(ComponentWindow(*span) for span in plain["spans"])
        )
        self._numbers.extend(n if same_session else 0 for n in plain["numbers"])
        if "due" in plain:  # as the first release saved its schedules
            plain["noise_due"], self._testing.due, self._tuning.due = plain["due"]
        self._noise_due = plain["noise_due"]
        self._testing.restore(part("testing", state))
        self._tuning.restore(part("tuning", state))
        self.tuned, self.tested_at = plain["tuned"], plain["tested_at"]
        self.verdict = plain["verdict"] and Verdict(**plain["verdict"])
        self.buffer.restore(part("window", state))
        self.estimator = registry.build(self.align, self.layout, self.tuned)
        if "weights" in state:
            self.whitener = Whitener(**part("whitener", state))
            self.origin = LatencyOrigin.restored(part("reference", state), self.layout.rate)
            self.trials = replace(self.buffer.trials(self.whitener), weights=state["weights"])
            self.estimator.restore(part("estimator", state), self.trials)
        elif self.buffer.learned:
            self.trials = self.buffer.trials(None)
