"""How far a model's estimates can be trusted, and what they say of the whole session.

Every method is judged by a `Bayes` that is fitted to the same trials, because the tests and the
intervals need held-out templates and each trial's likelihood. If the method is `Bayes`, it is its
own reference.
"""

from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.state import State, nested, part
from stream_realign._latency.history import History
from stream_realign._latency.peaks import Named
from stream_realign._latency.population import Population, Sample, describe_population
from stream_realign._latency.sequence import Blocks, judge_all
from stream_realign._latency.verdict import Evidence, expected_gain
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Estimator, Trials


class Assessment:
    """Follows an estimator: call `fit`, `learn` or `restore` after the estimator's own."""

    def __init__(self, estimator: Estimator) -> None:
        self._apart = not isinstance(estimator, Bayes)
        self.reference = estimator if isinstance(estimator, Bayes) else Bayes(estimator.layout)
        self.evidence, self.history = Evidence(), History()
        self._blocks: Blocks
        self.gain = 0.0  # see `expected_gain`
        self.lead: Array  # (components,): the estimator's shifts less the reference's, on average

    @property
    def shifted(self) -> bool:
        return self.evidence.favours_shifting(self.gain)

    def fit(self, estimator: Estimator, trials: Trials) -> None:
        if self._apart:
            self.reference.fit(trials)
        for log_e_values in judge_all(self.reference, trials):
            self.evidence.add(log_e_values)
        self._blocks = Blocks(self.reference)
        self._compare(estimator, trials)

    def learn(self, estimator: Estimator, trials: Trials, counts: bool) -> None:
        """Learn a trial. It `counts` as evidence unless it shares noise with the last that did."""
        if self._apart:
            self.reference.learn(trials)
        if (log_e_values := self._blocks.judge(self.reference, trials, counts)) is not None:
            self.evidence.add(log_e_values)
        self._compare(estimator, trials)

    def verdicts(self, ended: bool) -> dict[str, Any]:
        """Return these fields of `quality`."""
        return {
            "verdict": self.evidence.verdict(self.gain, ended),
            "response": self.evidence.response(ended),
            "p_value": self.evidence.p_value,
        }

    def retire(self, trials: Trials, number: int, published: Array, offset: Array) -> None:
        """Keep the oldest of the `trials`. `offset` is the estimator's shift at the anchor."""
        fitted = Sample.fitted(self.reference, trials)
        self.history.add(number, published, fitted, offset - self.lead)

    def population(
        self,
        trials: Trials,
        offset: Array,
        named: list[Named],
        names: list[str],
        pairs: list[tuple[str, str]],
    ) -> Population:
        """Describe every trial so far. The anchors are those of the estimator's shift `offset`."""
        zero = offset - self.lead
        sample = self.history.before(Sample.fitted(self.reference, trials), zero)
        jittered = self.evidence.p_value < 0.1  # the level of the intervals
        found = describe_population(self.reference, trials, sample, named, names, pairs, jittered)
        anchors = found.anchors + zero / self.reference.layout.rate
        return Population(anchors, found.fields, found.contrasts)

    def state(self) -> State:
        state = nested("evidence", self.evidence.state()) | nested("history", self.history.state())
        state |= nested("blocks", self._blocks.state())
        return state | (nested("bayes", self.reference.state()) if self._apart else {})

    def restore(self, state: State, estimator: Estimator, trials: Trials, same: bool) -> None:
        """Carry on, in the `same` session or another. The first release saved none of this."""
        if not state:
            self.fit(estimator, trials)
            return
        if self._apart:
            self.reference.restore(part("bayes", state), trials)
        self.evidence = Evidence.restored(part("evidence", state))
        self._blocks = Blocks(self.reference)
        self._blocks.restore(part("blocks", state))
        self.history = History(part("history", state), same)
        self._compare(estimator, trials)

    def _compare(self, estimator: Estimator, trials: Trials) -> None:
        shifts, fitted = estimator.fitted.shifts, self.reference.fitted
        self.gain = expected_gain(shifts, fitted, trials.weights)
        self.lead = np.asarray(trials.weights @ (shifts - fitted.shifts) / trials.weights.sum())
