"""The recent trials of the conditions that share a model, with the noise before them."""

from collections import deque

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.artefacts import ArtefactCriterion, channel_power
from stream_realign._signal.sliding import Sliding
from stream_realign._signal.whitening import MAX_ROWS, Whitener
from stream_realign.estimators._interface import FOLDS, Design, Trials

_FEW = 30
LONGEST_BLOCK = 8  # trials
_SCREENED = 50  # recent trials, rejected ones too, that set what an ordinary trial is


class TrialBuffer:
    """At most `memory` trials. A trial's weight halves with every `memory / 2` that follow it."""

    def __init__(self, length: int, channels: int, memory: int, conditions: int = 1) -> None:
        self._conditions = conditions
        self.learned = 0
        self.criterion: ArtefactCriterion | None = None
        self._memory = memory
        self._forgetting = 0.5 ** (np.arange(memory)[::-1] / (memory / 2))
        self._parts = {
            "epochs": Sliding(np.zeros((0, length, channels), np.float32)),
            "power": Sliding(np.zeros((0, channels))),
            "labels": Sliding(np.zeros((0, 2), np.int64)),  # block, condition
            "seen_power": Sliding(np.zeros((0, channels))),
        }
        self._sums = np.zeros((conditions, length, channels), np.float32)  # of all trials
        self._gone = np.zeros(conditions, np.int64)  # how many of those have left the buffer
        self._between: deque[Array] = deque(maxlen=memory)  # for the latest trials

    @property
    def epochs(self) -> Array:
        return self._parts["epochs"].rows

    def counts(self) -> Array:
        """Return how many trials of each condition are in its `average`."""
        return self._gone + np.bincount(self._labels[:, 1], minlength=self._conditions)

    def learned_in(self, condition: int) -> int:
        """Return how many trials of a condition have been learned."""
        return self.learned if self._conditions == 1 else int(self.counts()[condition])

    def average(self, condition: int) -> Array:
        """Return the plain mean of all of a condition's learned trials, (time, channels)."""
        return np.asarray(self._sums[condition] / max(self.counts()[condition], 1), np.float32)

    @property
    def dense(self) -> bool:
        """Whether nearly every trial overlaps the one before it, as a speller's flashes do."""
        blocks = self._labels[:, 0]
        return bool(len(blocks) > LONGEST_BLOCK / 2 * (blocks[-1] - blocks[0] + 1))

    @property
    def _labels(self) -> Array:
        return self._parts["labels"].rows

    def see(self, power: Array) -> None:
        """Note a trial's power, whether or not it will be learned."""
        self._parts["seen_power"].append(power, _SCREENED)
        self.criterion = ArtefactCriterion.of(self._parts["seen_power"].rows)

    def append(self, epoch: Array, between: Array, condition: int, overlaps: bool) -> None:
        """Add a trial. One that `overlaps` the last joins its block, and so its fold."""
        if len(self.epochs) == self._memory:
            self._gone = self._gone + (np.arange(self._conditions) == self._labels[0, 1])
        self._sums[condition] += epoch
        blocks = self._labels[-LONGEST_BLOCK:, 0]
        full = len(blocks) == LONGEST_BLOCK and blocks[0] == blocks[-1]
        joins = overlaps and not full and self.learned >= FOLDS
        block = blocks[-1] + (not joins) if len(blocks) else 0
        self._parts["labels"].append(np.array([block, condition]), self._memory)
        self.learned += 1
        self.see(power := channel_power(epoch))
        self._parts["epochs"].append(epoch, self._memory)
        self._parts["power"].append(power, self._memory)
        self._between.append(between)
        while len(between) and sum(map(len, self._between)) > MAX_ROWS:
            self._between.popleft()

    def trials(self, whitener: Whitener | None) -> Trials:
        assert self.criterion
        count = len(self.epochs)
        forgetting = self._forgetting[-count:]
        weights = forgetting * self.criterion.weights(self._parts["power"].rows)
        blocks, conditions = self._labels.T
        design = Design(forgetting, blocks % FOLDS, conditions, self._conditions)
        return Trials(self.epochs, weights / weights.max(), whitener, self.learned - count, design)

    def clean_epochs(self) -> Array:
        """Return the latest few epochs that have no artefact."""
        weights = self.trials(None).weights[-_FEW:]
        return self.epochs[-_FEW:][weights >= weights.max() / 10]

    def noise_before(self) -> list[Array]:
        """Return the stretch before each trial; empty for the oldest, which were let go."""
        return [self.epochs[0][:0]] * (len(self.epochs) - len(self._between)) + list(self._between)

    def state(self) -> dict[str, Array]:
        state = {name: part.rows for name, part in self._parts.items()}
        state["between"] = np.concatenate(
            [np.zeros((0, self.epochs.shape[2]), "f"), *self._between]
        )
        state["between_ends"] = np.cumsum([len(segment) for segment in self._between], dtype=int)
        state |= {"sums": self._sums.copy(), "gone": self._gone}
        return state | {"learned": np.array(self.learned)}

    def restore(self, state: dict[str, Array]) -> None:
        if "labels" not in state:  # the first release: one condition, and only the trials held
            count = len(state["epochs"])
            numbers = int(state["learned"]) - count + np.arange(count, dtype=np.int64)
            state = state | {"labels": np.c_[numbers, 0 * numbers], "gone": self._gone}
            state["sums"] = state["epochs"].sum(axis=0, keepdims=True)
        self._sums, self._gone = state["sums"].copy(), state["gone"]
        self._parts = {name: Sliding(state[name]) for name in self._parts}
        self._between.extend(np.split(state["between"], state["between_ends"])[:-1])
        self.learned = int(state["learned"])
        self.criterion = (
            ArtefactCriterion.of(state["seen_power"]) if len(state["seen_power"]) else None
        )
