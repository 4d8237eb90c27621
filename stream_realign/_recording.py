"""A session held in memory, whether read from a file or simulated."""

from dataclasses import dataclass, field

import numpy as np

from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._commands import Command
from stream_realign._labels import Fields


@dataclass(frozen=True)
class Recording:
    """One signal and its markers, on one clock."""

    samples: Array  # (time, channels); see `narrowed`
    stamps: Array  # (time,), seconds, float64, as recorded: never smoothed
    rate: float  # nominal, Hz
    channels: list[str]
    markers: list[tuple[float, str]]  # (time, label), in order
    unit: str = ""
    name: str = "recording"
    type: str = "EEG"
    notes: list[str] = field(default_factory=list)  # what the user should be warned of
    details: dict[str, Channel] = field(default_factory=dict)  # by name, where the source has any
    # (start, end, why): no trial may reach into one. A join of two recordings has no length.
    bad_spans: list[tuple[float, float, str]] = field(default_factory=list)
    epoch: tuple[float, float] | None = None  # seconds around each marker, if the file holds epochs
    within: list[tuple[float, str]] = field(default_factory=list)  # those epochs' other events
    # What else a marker, an events table or the epochs' metadata says, and its stream's name.
    columns: dict[tuple[float, str], Fields] = field(default_factory=dict)
    sources: dict[tuple[float, str], str] = field(default_factory=dict)
    # Of a live session: what came over the control socket, each with the sample that followed it.
    commands: list[tuple[int, Command]] = field(default_factory=list)
    restarts: list[int] = field(default_factory=list)  # the first samples after a lost signal

    @property
    def described(self) -> list[Channel]:
        """Every channel, with whatever is known of it."""
        return [self.details.get(name) or Channel(name) for name in self.channels]


def narrowed(samples: Array) -> Array:
    """Return samples as float32, or as float64 if that would change a whole number: a code."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = samples.astype(np.float32, copy=False)
    if samples.dtype.itemsize > 2 and samples.dtype != np.float32:
        large = samples[(narrow >= 2**24) | (narrow <= -(2**24))].astype(np.float64)
        codes = large[(large == np.rint(large)) & (np.abs(large) <= 2**53)]
        if (codes != codes.astype(np.float32)).any():
            return samples.astype(np.float64, copy=False)
    return narrow
