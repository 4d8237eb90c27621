"""The epochs that a session keeps for its final analysis."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from stream_realign._acquisition.clock.floor import Placing
from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import Neighbours
from stream_realign._latency.cleaning import Recorded
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.resampling import resample

_ROWS_PER_WEIGHT = 10  # samples that the noise model needs for each weight of a channel's filter
_MOST_VALUES = 8_000_000  # in memory


@dataclass(frozen=True)
class Series:
    """What trials must share to be analysed together."""

    conditions: tuple[str, ...]  # one, or those that contrasts connect
    channels: tuple[str, ...]
    layout: Layout
    began: int = 0  # the first trial since any reset or change of the signal
    eog: tuple[str, ...] = ()  # the channels that are read only for the eyes
    timed: bool = True  # if not, it is kept only because it is the neighbour of others


@dataclass(frozen=True)
class KeptEpoch:
    """A trial at the layout's rate. The arrays are (time, channels)."""

    trial: int
    condition: str
    series: Series
    absent: int  # see `Epoch`
    samples: Array  # the layout's `lead`, and then the epoch
    before: Array  # the signal since the last trial, if it `needs_noise`
    neighbours: Neighbours = ()
    eog: Array | None = None  # on the time axis of `samples`

    @property
    def recorded(self) -> Recorded:
        return Recorded(self.condition, self.samples, self.neighbours, self.eog)

    @classmethod
    def of(
        cls,
        trial: int,
        condition: str,
        series: Series,
        absent: int,
        epoch: Recorded,
        before: Array | None,
    ) -> "KeptEpoch":
        before = epoch.samples[:0] if before is None else before
        return cls(
            trial, condition, series, absent, epoch.samples, before, epoch.neighbours, epoch.eog
        )

    @classmethod
    def of_prior(cls, condition: str, series: Series, waveform: Array) -> "KeptEpoch":
        """Return a prior's waveform as trial 0. A later one of zeros withdraws it."""
        samples = np.pad(waveform, ((series.layout.lead, 0), (0, 0)))
        return cls(0, condition, series, 0, samples, samples[:0])

    def load(self) -> "KeptEpoch":
        return self


class Stored(Protocol):
    """A kept epoch whose samples need not be in memory."""

    @property
    def trial(self) -> int: ...
    @property
    def condition(self) -> str: ...
    @property
    def series(self) -> Series: ...
    @property
    def neighbours(self) -> Neighbours: ...
    def load(self) -> KeptEpoch: ...


@dataclass(frozen=True)
class Reread:
    """A kept epoch as one of a `series`, put where it should have been cut."""

    trial: int
    condition: str
    series: Series
    stored: Stored
    late: float  # seconds; one end then repeats its last sample

    @classmethod
    def of(cls, stored: Stored, series: Series, late: float = 0.0) -> "Reread":
        return cls(stored.trial, stored.condition, series, stored, late)

    @property
    def neighbours(self) -> Neighbours:
        return self.stored.neighbours

    def load(self) -> KeptEpoch:
        epoch, first = self.stored.load(), -self.late * self.series.layout.rate
        if not first:
            return epoch
        length = len(epoch.samples)
        eog = None if epoch.eog is None else resample(epoch.eog, first, 1, length)
        return replace(epoch, samples=resample(epoch.samples, first, 1, length), eog=eog)


class EpochStore:
    """Keeps epochs in memory, and gives them all up if they grow too many. A folder has a file."""

    def __init__(self) -> None:
        self._epochs: list[KeptEpoch] = []
        self._values = 0
        self._placings: dict[int, Placing] = {}

    def add(self, epoch: KeptEpoch) -> None:
        self._values += epoch.samples.size + epoch.before.size
        self._epochs.append(epoch)
        if self._values > _MOST_VALUES:
            self._epochs, self._placings = [], {}

    def place(self, placings: dict[int, Placing], within: float = 0.0) -> None:
        """Note how well some trials were placed. A change `within` so many seconds may be left."""
        if self._epochs:
            self._placings |= placings

    def placings(self) -> dict[int, Placing]:
        return dict(self._placings)

    def forget(self, conditions: Collection[str]) -> None:
        """Begin another session of these conditions."""
        self._epochs = [epoch for epoch in self._epochs if epoch.condition not in conditions]
        self._values = sum(epoch.samples.size + epoch.before.size for epoch in self._epochs)
        trials = {epoch.trial for epoch in self._epochs}
        self._placings = {n: placing for n, placing in self._placings.items() if n in trials}

    def all(self) -> Sequence[Stored]:
        """Return the epochs in the order in which they were added."""
        return list(self._epochs)


def needs_noise(trials: int, series: Series) -> bool:
    """Return whether so many epochs are too few to learn the noise from, without what precedes."""
    weights = AR_ORDER * min(len(series.channels), 64)
    return trials * series.layout.length < _ROWS_PER_WEIGHT * weights
