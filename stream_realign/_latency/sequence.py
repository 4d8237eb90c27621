"""Which template judges which trials, so that no trial is judged by one that it helped to make."""

from dataclasses import replace

import numpy as np

from stream_realign._base.state import Evidence, Stateful
from stream_realign._latency.rotations import Judged, Probe, judge_trial, probes_of
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import FOLDS, Trials

_SHORTEST, _LONGEST = 4, 8  # trials of each condition in a block
_FIRST_FIT = 5  # trials


class Blocks(Stateful):
    """In the stream, a block is judged by the template from before the previous block.

    The block between keeps out any trials whose epochs overlap these.
    """

    judging: Evidence[list[Probe]]  # none until `begin`
    _next: Evidence[list[Probe]]
    _size: Evidence[int]

    def __init__(self) -> None:
        self.judging = []
        self._next = []
        self._size = 0

    def begin(self, reference: Bayes, trials: Trials) -> None:
        self.judging = self._next = probes_of(reference, trials._conditions)

    def judge(self, reference: Bayes, trials: Trials, counts: bool) -> Judged | None:
        """Judge the `reference`'s newest trial, if that `counts`."""
        self._size += 1
        rows = slice(-self._size, None)
        found = _judge(self.judging, reference, trials, rows) if counts else None
        each = min(max(len(trials.epochs) // _LONGEST, _SHORTEST), _LONGEST)
        if self._size >= min(each * len(self._next[0].readers), len(trials.epochs)):
            self.judging = self._next
            self._next = probes_of(reference, trials._conditions)
            self._size = 0
        return found


def judge_all(reference: Bayes, trials: Trials) -> dict[int, Judged]:
    """Judge trials in hand, fitting anew each time their number has doubled. Keys are rows."""
    judged = {}
    start = _FIRST_FIT
    while start < len(trials.epochs):
        stop = min(2 * start, len(trials.epochs))
        between = min(start // _LONGEST, _SHORTEST)  # trials that might overlap those to be judged
        fitted = Bayes(reference.layout)
        earlier = _first(trials, start - between)
        fitted.fit(earlier)
        probes = probes_of(fitted, earlier._conditions)
        for row in range(start, stop):
            judged[row] = _judge(probes, reference, trials, slice(start, row + 1))
        start = stop
    return judged


def _judge(probes: list[Probe], reference: Bayes, trials: Trials, rows: slice) -> Judged:
    windows = [component.window for component in reference.components]
    return judge_trial(probes, windows, reference.white.rows(rows), trials._conditions[rows])


def _first(trials: Trials, count: int) -> Trials:
    grouping = trials._grouping
    if grouping:
        folds = np.arange(count) % FOLDS if count < 2 * FOLDS else grouping.folds[:count]
        recency, conditions = grouping.recency[:count], grouping.conditions[:count]
        grouping = replace(grouping, recency=recency, folds=folds, conditions=conditions)
    epochs, weights = trials.epochs[:count], trials.weights[:count]
    return replace(trials, epochs=epochs, weights=weights, _grouping=grouping)
