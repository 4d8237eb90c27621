"""What a session's trials have shown so far: each condition's averages and tests."""

from functools import partial

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._base.schedule import TrialContext
from stream_realign._base.state import Evidence, Stateful
from stream_realign._latency.averages import Waveforms
from stream_realign._latency.history import History
from stream_realign._latency.learner import Learner
from stream_realign._latency.population import Fit, Sample
from stream_realign._latency.reference import expected_gain
from stream_realign._latency.sequence import Blocks, judge_all
from stream_realign._latency.verdict import RunningTests, Tested


class SessionEvidence(Stateful):
    """Call `retire` before the learner learns a trial, and `add` after that."""

    began: Evidence[int]  # the number of the first trial, or 0
    counts: Evidence[Array]  # of each condition's trials
    numbers: Evidence[Sliding]  # of the trials in the learner's buffer
    averages: Evidence[dict[int, Waveforms]]  # by condition
    timing_sd: Evidence[float]  # see `RawEpoch`
    intervals: Evidence[dict[str, float]]  # see `Fit`
    _tests: Evidence[list[RunningTests]]  # of each condition
    _sums: Evidence[Array]  # (conditions, time, channels)
    _taken_out: Evidence[Array]  # likewise: what cleaning took from those
    _blocks: Evidence[Blocks]
    _history: Evidence[History]
    _published: Evidence[Sliding | None]  # the latest trials' published latencies, in samples
    _judged_at: Evidence[float]  # the time of the last trial that counted in the tests

    def __init__(self, learner: Learner) -> None:
        conditions = len(learner.setup.names)
        self._learner = learner
        self.began = 0
        self.counts = np.zeros(conditions, np.int64)
        self.numbers = Sliding(np.zeros(0, np.int64))
        self.averages = {}
        self.timing_sd = 0.0
        self.intervals = {}
        self._tests = [RunningTests() for _ in range(conditions)]
        self._sums = np.zeros((conditions, *learner.buffer.epochs.shape[1:]), np.float32)
        self._taken_out = np.zeros_like(self._sums)
        self._blocks = Blocks()
        self._history = History()
        self._published = None
        self._judged_at = 0.0

    def after_loading(self, same_session: bool) -> None:
        self._begin_tests()

    def plain_average(self, condition: int) -> Array:
        """Return the mean of all of a condition's trials, (time, channels)."""
        return np.asarray(self._sums[condition] / max(self.counts[condition], 1), np.float32)

    def retire(self) -> None:
        """Keep what is known of the trial that is about to leave a full buffer."""
        learner = self._learner
        if len(self.numbers.rows) >= learner.setup.align.memory:
            fitted = Sample.fitted(learner.reference.bayes, learner.trials)
            self._history.add(fitted, learner.zero.offset)

    def add(self, context: TrialContext, plain: Array, published: Array | None) -> None:
        """Take the learner's newest trial as it was recorded, and its `published` latencies."""
        learner = self._learner
        memory = learner.setup.align.memory
        condition = learner.trials._conditions[-1]
        self._sums[condition] += plain
        self._taken_out[condition] += plain - learner.trials.epochs[-1]
        self.counts[condition] += 1
        self.numbers.append(np.array(context.trial), memory)
        if published is not None:
            if not self._published or self._published.rows.shape[1:] != published.shape:
                self._published = Sliding(np.zeros((0, len(published))))
            self._published.append(published, memory)

        has_its_own_noise = abs(context.time - self._judged_at) >= learner.reach
        if has_its_own_noise:
            self._judged_at = context.time
        if not self._blocks.judging:
            self._begin_tests()
            return
        judged = self._blocks.judge(learner.reference.bayes, learner.trials, has_its_own_noise)
        if judged is not None:
            self._tests[condition].add(judged)

    def fit(self) -> Fit:
        """Return the learner's fit, with the trials that have left its buffer."""
        learner = self._learner
        fitted = Sample.fitted(learner.reference.bayes, learner.trials)
        return Fit(
            names=learner.setup.names,
            pairs=learner.setup.align.contrasts,
            channels=learner.setup.channels,
            reference=learner.reference.bayes,
            trials=learner.trials,
            shifts=learner.estimator.fitted.shifts,
            all_trials=partial(self._history.before, fitted, learner.zero.offset),
            timing_sd=self.timing_sd,
            taken_out=self._taken_out / np.maximum(self.counts, 1)[:, None, None],
            intervals=self.intervals,
        )

    def tested(self, by_the_learner: bool, ended: bool) -> list[Tested]:
        """Return each condition's tests. Its trials may have been scored `by_the_learner`."""
        learner = self._learner
        reference = learner.reference.bayes.fitted
        found = []
        for condition, tests in enumerate(self._tests):
            weights = learner.trials.weights * (learner.trials._conditions == condition)
            gain = expected_gain(learner.estimator.fitted.shifts, reference, weights)
            found.append(
                Tested(
                    p_response=tests.p_response,
                    p_jitter=tests.p_jitter,
                    judged=tests.trials,
                    trials=int(self.counts[condition]),
                    gain=gain,
                    published_gain=gain if by_the_learner else self._published_gain(weights),
                    ended=ended,
                )
            )
        return found

    def _published_gain(self, weights: Array) -> float:
        reference = self._learner.reference.bayes.fitted
        if not self._published or self._published.rows.shape[1] != reference.shifts.shape[1]:
            return 0.0
        unscored = len(weights) - len(self._published.rows)
        shifts = np.concatenate([0 * reference.shifts[:unscored], self._published.rows])
        return expected_gain(shifts, reference, weights * (np.arange(len(weights)) >= unscored))

    def _begin_tests(self) -> None:
        """Judge the trials of the calibration, if it has ended and that has not been done."""
        learner = self._learner
        if learner.ready and not self._blocks.judging:
            for row, judged in judge_all(learner.reference.bayes, learner.trials).items():
                self._tests[learner.trials._conditions[row]].add(judged)
            self._blocks.begin(learner.reference.bayes, learner.trials)
