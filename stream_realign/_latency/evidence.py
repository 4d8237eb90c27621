"""What one session's trials show: their averages, the tests, mean latency, jitter and contrasts.

Every method takes the model that knows this session's trials alone. Nothing here rests on a loaded
calibration, except the verdict on the estimates that it published.
"""

from typing import Any

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._core.schedule import TrialContext
from stream_realign._core.state import Evidence, Stateful
from stream_realign._latency.history import History
from stream_realign._latency.measures import (
    Averaging,
    add_measures,
    describe_difference,
    waveforms_differ,
)
from stream_realign._latency.model import LatencyModel
from stream_realign._latency.population import Population, Sample, describe_population, withheld
from stream_realign._latency.sequence import Blocks, judge_all
from stream_realign._latency.templates import SELDOM
from stream_realign._latency.verdict import FIRST_VERDICT, Tests, expected_gain, whitened_dtav
from stream_realign.messages import Contrast


class SessionEvidence(Stateful):
    """Call `retire` before the model learns a trial, and `add` after that."""

    tests: Evidence[Tests]
    began: Evidence[int]  # the number of the first trial, or 0
    counts: Evidence[Array]  # of each condition's trials
    _sums: Evidence[Array]  # (conditions, time, channels)
    _blocks: Evidence[Blocks]
    _history: Evidence[History]
    numbers: Evidence[Sliding]  # of the trials in the model's buffer
    _published: Evidence[Sliding | None]  # the shifts that the latest of them were published with
    _judged_at: Evidence[float]  # the time of the last trial that counted in the tests

    def __init__(self, model: LatencyModel) -> None:
        self.tests, self._blocks, self._history = Tests(), Blocks(), History()
        self.counts = np.zeros(len(model.names), np.int64)
        self._sums = np.zeros((len(model.names), *model.buffer.epochs.shape[1:]), np.float32)
        self.numbers, self._published = Sliding(np.zeros(0, np.int64)), None
        self._judged_at, self.began = 0.0, 0
        self.ended = False  # no trial has come since the session was concluded
        self._population: Population | None = None
        self._dtav: float | None = None
        self._contrasts_due = False

    def average(self, condition: int) -> Array:
        """Return the plain mean of all of a condition's trials, (time, channels)."""
        return np.asarray(self._sums[condition] / max(self.counts[condition], 1), np.float32)

    def retire(self, model: LatencyModel) -> None:
        """Keep what is known of the trial that is about to leave a full buffer."""
        if len(self.numbers.rows) >= model.align.memory:
            fitted = Sample.fitted(model.reference.bayes, model.trials)
            self._history.add(fitted, model.origin.offset - model.reference.lead)

    def add(self, model: LatencyModel, context: TrialContext, published: Array | None) -> None:
        """Take the model's newest trial, with the shifts that were `published` for it."""
        condition, memory = model.trials._conditions[-1], model.align.memory
        self._sums[condition] += model.trials.epochs[-1]
        self.counts[condition] += 1
        self.numbers.append(np.array(context.trial), memory)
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
            for judged in judge_all(model.reference.bayes, model.trials):
                self.tests.add(judged)
            self._blocks.begin(model.reference.bayes)

    def conclude(self) -> None:
        """Have the next summaries cover every trial."""
        self.ended, self._population, self._dtav = True, None, None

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
        if self._dtav is None:
            shifts = model.estimator.fitted.shifts
            self._dtav = whitened_dtav(model.reference.bayes, shifts, model.trials)
        fields = self.tests.verdicts(gain, self.ended)
        fields |= {"tested_at": model.buffer.learned, "tested_dtav": self._dtav}
        if fields["response"] == "present":
            fields |= self._described(model).fields[model.names[condition]]
        return fields

    def take_contrasts(self, model: LatencyModel) -> list[Contrast]:
        """Return the contrasts, if they have been renewed since they were last taken."""
        contrasts = self._described(model).contrasts
        due, self._contrasts_due = self._contrasts_due, False
        if self.tests.verdicts(0, self.ended)["response"] == "not_found":
            contrasts = list(map(withheld, contrasts))
        return contrasts if due else []

    def _described(self, model: LatencyModel) -> Population:
        """Describe every trial so far, on the anchor that they give."""
        if not self._population:
            bayes, trials = model.reference.bayes, model.trials
            zero = model.origin.offset - model.reference.lead
            sample = self._history.before(Sample.fitted(bayes, trials), zero)
            pairs = [pair for pair in model.align.contrasts if pair[0] in model.names]
            named, p_value, names = model.named(), self.tests.p_value, model.names
            found = describe_population(bayes, trials, sample, named, names, pairs, p_value)
            averaging = Averaging(bayes, trials, model.channels, model.templates.shifted)
            add_measures(found, averaging, named, names)
            for pair in pairs:
                if waveforms_differ(bayes, *(trials._conditions == names.index(n) for n in pair)):
                    for name in pair:
                        found.fields[name]["warnings"].append(describe_difference(pair))
            self._population = found
            self._contrasts_due = True
        return self._population
