"""What one session's trials show: their averages, the tests, mean latency, jitter and contrasts.

Every method takes the model that knows this session's trials alone. Nothing here rests on a loaded
calibration, except the verdict on the estimates that it published.
"""

from functools import partial
from typing import Any

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._core.schedule import TrialContext
from stream_realign._core.stage import Revision
from stream_realign._core.state import Evidence, Stateful
from stream_realign._latency.history import History
from stream_realign._latency.model import LatencyModel
from stream_realign._latency.population import Population, Sample, describe_population
from stream_realign._latency.sequence import Blocks, judge_all
from stream_realign._latency.templates import SELDOM
from stream_realign._latency.verdict import FIRST_VERDICT, Tests, expected_gain
from stream_realign._signal.waveforms import tav
from stream_realign.messages import Contrast


class SessionEvidence(Stateful):
    """Call `retire` before the model learns a trial, and `add` after that."""

    tests: Evidence[Tests]
    counts: Evidence[Array]  # of each condition's trials
    _sums: Evidence[Array]  # (conditions, time, channels)
    _blocks: Evidence[Blocks]
    _history: Evidence[History]
    _numbers: Evidence[Sliding]  # of the trials in the model's buffer
    _published: Evidence[Sliding | None]  # the shifts that the latest of them were published with
    _judged_at: Evidence[float]  # the time of the last trial that counted in the tests

    def __init__(self, model: LatencyModel) -> None:
        self.tests, self._blocks, self._history = Tests(), Blocks(), History()
        self.counts = np.zeros(len(model.names), np.int64)
        self._sums = np.zeros((len(model.names), *model.buffer.epochs.shape[1:]), np.float32)
        self._numbers, self._published = Sliding(np.zeros(0, np.int64)), None
        self._judged_at = 0.0
        self.ended = False  # no trial has come since the session was concluded
        self._population: Population | None = None
        self._dtav: float | None = None
        self._contrasts_due = False

    def average(self, condition: int) -> Array:
        """Return the plain mean of all of a condition's trials, (time, channels)."""
        return np.asarray(self._sums[condition] / max(self.counts[condition], 1), np.float32)

    def retire(self, model: LatencyModel) -> list[Revision]:
        """Keep the trial that is about to leave a full buffer, and return its last estimates."""
        if len(self._numbers.rows) < model.align.memory:
            return []
        number, values = int(self._numbers.rows[0]), model.values(model.estimator.fitted, 0)
        fitted = Sample.fitted(model.reference.bayes, model.trials)
        self._history.add(number, values, fitted, model.origin.offset - model.reference.lead)
        return [(number, model.components(values))]

    def add(self, model: LatencyModel, context: TrialContext, published: Array | None) -> None:
        """Take the model's newest trial, with the shifts that were `published` for it."""
        condition, memory = model.trials._conditions[-1], model.align.memory
        self._sums[condition] += model.trials.epochs[-1]
        self.counts[condition] += 1
        self._numbers.append(np.array(context.trial), memory)
        if published is not None:
            self._published = self._published or Sliding(np.zeros((0, len(published))))
            self._published.append(published, memory)
        if counts := abs(context.time - self._judged_at) >= model.reach:  # else it shares noise
            self._judged_at = context.time
        if not self._blocks.judging:
            self.begin_tests(model)
        elif (found := self._blocks.judge(model.reference.bayes, model.trials, counts)) is not None:
            self.tests.add(found)
        if model.ready:
            model.templates.note_verdict(self.tests.favour_shifting(model.reference.gain))
        self.ended = False
        if SELDOM.falls_on(model.buffer.learned):
            self._population = self._dtav = None

    def begin_tests(self, model: LatencyModel) -> None:
        """Judge the trials of the calibration, if it has ended and that has not been done."""
        if model.ready and not self._blocks.judging:
            for log_e_values in judge_all(model.reference.bayes, model.trials):
                self.tests.add(log_e_values)
            self._blocks.begin(model.reference.bayes)

    def conclude(self, model: LatencyModel) -> list[Revision]:
        """Return every trial's last estimates, measured to the anchors that all trials give."""
        self.ended, self._population, self._dtav = True, None, None
        fitted, anchors = model.estimator.fitted, self._described(model).anchors
        held = [(n, model.values(fitted, i)) for i, n in enumerate(self._numbers.rows.tolist())]
        change = np.outer([1, 1, 1, 0, 0], anchors - model.origin.anchors)
        return [(n, model.components(v + change)) for n, v in self._history.published() + held]

    def gain_of_published(self, model: LatencyModel) -> float:
        """Return the `expected_gain` of the shifts that another model gave these trials."""
        if not self._published:
            return 0.0
        unscored = len(model.trials.epochs) - len(self._published.rows)
        if len(self._published.rows) < min(unscored, FIRST_VERDICT):  # earlier releases kept none
            return model.reference.gain
        shifts = np.pad(self._published.rows, ((unscored, 0), (0, 0)))
        weights = model.trials.weights * (np.arange(len(shifts)) >= unscored)
        return expected_gain(shifts, model.reference.bayes.fitted, weights)

    def quality(self, model: LatencyModel, condition: int, gain: float) -> dict[str, Any]:
        """Return these fields of `quality`, given the `gain` of the published estimates."""
        self._dtav = _whitened_dtav(model) if self._dtav is None else self._dtav
        fields = self.tests.verdicts(gain, self.ended)
        fields |= {"tested_at": model.buffer.learned, "tested_dtav": self._dtav}
        if fields["response"] == "present":
            fields |= self._described(model).fields[model.names[condition]]
        return fields

    def take_contrasts(self, model: LatencyModel) -> list[Contrast]:
        """Return the contrasts, if they have been renewed since they were last taken."""
        contrasts = self._described(model).contrasts
        due, self._contrasts_due = self._contrasts_due, False
        return contrasts if due else []

    def _described(self, model: LatencyModel) -> Population:
        """Describe every trial so far, on the anchor that they give."""
        if not self._population:
            bayes, trials = model.reference.bayes, model.trials
            zero = model.origin.offset - model.reference.lead
            sample = self._history.before(Sample.fitted(bayes, trials), zero)
            pairs = [pair for pair in model.align.contrasts if pair[0] in model.names]
            self._population = describe_population(
                bayes, trials, sample, model.named(), model.names, pairs, self.tests.p_value, zero
            )
            self._contrasts_due = True
        return self._population


def _whitened_dtav(model: LatencyModel) -> float:
    weights, shifts = model.trials._recency, model.estimator.fitted.shifts
    of_white = partial(tav, model.reference.bayes.white.samples, weights, model.layout)
    before = of_white()
    return 1 - of_white(shifts - np.average(shifts, 0, weights)) / before if before > 0 else 0.0
