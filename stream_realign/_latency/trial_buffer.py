"""The recent trials of the conditions that share a model, with the noise before them."""

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._base.state import Calibration, Stateful
from stream_realign._detection.rest import MOST_ROWS, MOST_VALUES, Stretch
from stream_realign._signal.artefacts import ArtefactCriterion, channel_power
from stream_realign._signal.whitening import MAX_ROWS, Whitener
from stream_realign.estimators._interface import FOLDS, Grouping, Trials

_FEW = 30
LONGEST_BLOCK = 8  # trials
_SCREENED = 50  # recent trials, rejected ones too, that set what an ordinary trial is


class TrialBuffer(Stateful):
    """At most `memory` trials. A trial's weight halves with every `memory / 2` that follow it."""

    counts: Calibration[Array]  # how many trials of each condition have been learned
    _epochs: Calibration[Sliding]
    _power: Calibration[Sliding]  # (trials, channels)
    _labels: Calibration[Sliding]  # each trial's block and condition
    _seen_power: Calibration[Sliding]
    _between: Calibration[Sliding]  # (time, channels): the noise before the latest trials
    _lengths: Calibration[Sliding]  # of those stretches
    _approaches: Calibration[Sliding]  # likewise, each trial's `Epoch.approach`
    _approach_lengths: Calibration[Sliding]

    def __init__(self, length: int, channels: int, memory: int, conditions: int = 1) -> None:
        self.counts, self._memory = np.zeros(conditions, np.int64), memory
        self.criterion: ArtefactCriterion | None = None
        self._forgetting = 0.5 ** (np.arange(memory)[::-1] / (memory / 2))
        self._epochs = Sliding(np.zeros((0, length, channels), np.float32))
        self._power, self._seen_power = (Sliding(np.zeros((0, channels))) for _ in range(2))
        self._labels = Sliding(np.zeros((0, 2), np.int64))
        self._between = Sliding(np.zeros((0, channels), np.float32))
        self._approaches = Sliding(self._between.rows)
        self._lengths, self._approach_lengths = (Sliding(np.zeros(0, np.int64)) for _ in range(2))

    def after_loading(self, same_session: bool) -> None:
        seen = self._seen_power.rows
        self.criterion = ArtefactCriterion.of(seen) if len(seen) else None

    @property
    def epochs(self) -> Array:
        return self._epochs.rows

    @property
    def learned(self) -> int:
        return int(self.counts.sum())

    @property
    def has_channels(self) -> Array:
        """Whether each channel has a signal in any of the trials."""
        return np.asarray(self._power.rows.any(axis=0))

    @property
    def dense(self) -> bool:
        """Whether nearly every trial overlaps the one before it, as a speller's flashes do."""
        blocks = self._labels.rows[:, 0]
        return bool(len(blocks) > LONGEST_BLOCK / 2 * (blocks[-1] - blocks[0] + 1))

    def holds(self, condition: int) -> int:
        """Return how many of a condition's trials are here."""
        return int(np.count_nonzero(self._labels.rows[:, 1] == condition))

    def see(self, power: Array) -> None:
        """Note a trial's power, whether or not it will be learned."""
        self._seen_power.append(power, _SCREENED)
        self.criterion = ArtefactCriterion.of(self._seen_power.rows)

    def append(self, epoch: Array, between: Array, condition: int, overlaps: bool) -> None:
        """Add a trial. One that `overlaps` the last joins its block, and so its fold."""
        blocks = self._labels.rows[-LONGEST_BLOCK:, 0]
        full = len(blocks) == LONGEST_BLOCK and blocks[0] == blocks[-1]
        joins = overlaps and not full and self.learned >= FOLDS
        block = blocks[-1] + (not joins) if len(blocks) else 0
        self._labels.append(np.array([block, condition]), self._memory)
        self.counts[condition] += 1
        self.see(power := channel_power(epoch))
        self._epochs.append(epoch, self._memory)
        self._power.append(power, self._memory)
        self._keep(self._between, self._lengths, between, MAX_ROWS)

    def note_approach(self, approach: Array) -> None:
        """Keep the signal that led up to the trial that was last appended."""
        most = min(MOST_ROWS, MOST_VALUES // approach.shape[1])
        self._keep(self._approaches, self._approach_lengths, approach, most)

    def _keep(self, rows: Sliding, lengths: Sliding, new: Array, most: int) -> None:
        lengths.append(np.array(len(new)), self._memory)
        if (total := int(lengths.rows.sum())) > most:
            totals = lengths.rows[::-1].cumsum()
            lengths.extend(totals[:0], kept := int(totals.searchsorted(most, "right")))
            total = int(totals[:kept].max(initial=0))
        rows.extend(new, total)

    def trials(self, whitener: Whitener | None) -> Trials:
        assert self.criterion
        count = len(self.epochs)
        forgetting = self._forgetting[-count:]
        weights = forgetting * self.criterion.weights(self._power.rows)
        blocks, conditions = self._labels.rows.T
        grouping = Grouping(forgetting, blocks % FOLDS, conditions, len(self.counts))
        return Trials(
            self.epochs, weights / weights.max(), whitener, self.learned - count, grouping
        )

    def clean_epochs(self) -> Array:
        """Return the latest few epochs that have no artefact."""
        weights = self.trials(None).weights[-_FEW:]
        return self.epochs[-_FEW:][weights >= weights.max() / 10]

    def noise_before(self) -> list[Array]:
        """Return the stretch before each trial; empty for the oldest, which were let go."""
        return self._by_trial(self._between, self._lengths)

    def stretches(self) -> list[Stretch]:
        """Return the trials, each with what a detector reads before it."""
        approaches = self._by_trial(self._approaches, self._approach_lengths)
        return [Stretch(*pair) for pair in zip(approaches, self.epochs, strict=False)]

    def _by_trial(self, rows: Sliding, lengths: Sliding) -> list[Array]:
        padded = np.pad(lengths.rows, (len(self.epochs) - len(lengths.rows), 0))
        return np.split(rows.rows, np.cumsum(padded)[:-1])
