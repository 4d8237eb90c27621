"""Which template judges which trials, so that no trial is judged by one that it helped to make."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.state import State
from stream_realign._latency.rotations import Probe, log_e_values, probes_of
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import FOLDS, Design, Trials

_SHORTEST, _LONGEST = 4, 8  # trials of each condition in a block
_FIRST_FIT = 5  # trials


class Blocks:
    """In the stream, a block is judged by the template from before the previous block.

    The block between keeps out any trials whose epochs overlap these.
    """

    def __init__(self, reference: Bayes) -> None:
        self._judging = self._next = probes_of(reference.components)
        self._size = 0

    def judge(self, reference: Bayes, trials: Trials, counts: bool) -> Array | None:
        """Return the log e-values of the `reference`'s newest trial, if that `counts`."""
        self._size += 1
        rows = slice(-self._size, None)
        found = _judge(self._judging, reference, trials, rows) if counts else None
        each = min(max(len(trials.epochs) // _LONGEST, _SHORTEST), _LONGEST)
        if self._size >= min(each * len(self._next[0].readers), len(trials.epochs)):
            self._judging, self._next, self._size = self._next, probes_of(reference.components), 0
        return found

    def state(self) -> State:
        state = {"size": np.array(self._size)}
        for name, probes in (("judging", self._judging), ("next", self._next)):
            for k, probe in enumerate(probes):
                state |= {f"{name}{k}.{field}": array for field, array in probe._asdict().items()}
        return state

    def restore(self, state: State) -> None:
        self._size, count = int(state["size"]), len(self._next)
        self._judging, self._next = (
            [Probe(*(state[f"{name}{k}.{field}"] for field in Probe._fields)) for k in range(count)]
            for name in ("judging", "next")
        )


def judge_all(reference: Bayes, trials: Trials) -> Iterator[Array]:
    """Yield the log e-values of trials in hand, fitting anew each time their number has doubled."""
    start, count = _FIRST_FIT, len(trials.epochs)
    while start < count:
        fitted, stop = Bayes(reference.layout), min(2 * start, count)
        fitted.fit(_first(trials, start - min(start // _LONGEST, _SHORTEST)))
        probes = probes_of(fitted.components)
        for row in range(start, stop):
            yield _judge(probes, reference, trials, slice(start, row + 1))
        start = stop


def _judge(probes: list[Probe], reference: Bayes, trials: Trials, rows: slice) -> Array:
    windows = [component.window for component in reference.components]
    return log_e_values(probes, windows, reference.white.rows(rows), trials._conditions[rows])


def _first(trials: Trials, count: int) -> Trials:
    design = trials._design
    if design:
        folds = np.arange(count) % FOLDS if count < 2 * FOLDS else design.folds[:count]
        design = Design(design.recency[:count], folds, design.conditions[:count], design.count)
    epochs, weights = trials.epochs[:count], trials.weights[:count]
    return replace(trials, epochs=epochs, weights=weights, _design=design)
