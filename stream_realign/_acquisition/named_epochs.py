"""Epochs that were cut elsewhere, on their way to the `Epoch` that a stream's trial becomes."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from stream_realign._acquisition.epoch import Epoch
from stream_realign._acquisition.plan import layout_for
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._signal.layout import Layout
from stream_realign._signal.segment import SignalSegment
from stream_realign.config import Align


@dataclass(frozen=True)
class NamedEpochs:
    """Trials of equal length, on the channels that are to be analysed."""

    samples: Array  # (trials, time, channels), float32, finite
    sfreq: float
    tmin: float
    channels: list[Channel]
    eog: dict[str, Array] = field(default_factory=dict, kw_only=True)  # each is (trials, time)

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def times(self) -> Array:
        return self.tmin + np.arange(self.samples.shape[1]) / self.sfreq

    def layout(self, align: Align) -> Layout:
        return layout_for(align, self.sfreq).with_units([c.unit for c in self.channels])

    def at(self, layout: Layout) -> Iterator[Epoch]:
        """Yield each trial on the estimators' time axis."""
        for trial in self.samples:
            yield Epoch.of(SignalSegment(trial, self.tmin, self.sfreq), layout)

    def eog_at(self, layout: Layout, trial: int) -> Array | None:
        """Return a trial's EOG on that axis, from its lead on."""
        if not self.eog:
            return None
        rows = np.column_stack([channel[trial] for channel in self.eog.values()])
        return Epoch.of(SignalSegment(rows, self.tmin, self.sfreq), layout).whole
