"""A session held in memory, whether read from a file or simulated."""

from dataclasses import dataclass, field

from stream_realign._arrays import Array

MICROVOLTS = ("uv", "µv", "μv", "microvolt", "microvolts")  # as sources spell it, in lower case


@dataclass(frozen=True)
class Recording:
    """One signal and its markers, on one clock."""

    samples: Array  # (time, channels), float32
    stamps: Array  # (time,), seconds, float64, as recorded: never smoothed
    rate: float  # nominal, Hz
    channels: list[str]
    markers: list[tuple[float, str]]  # (time, label), in order
    unit: str = ""
    name: str = "recording"
    type: str = "EEG"
    notes: list[str] = field(default_factory=list)  # what the user should be warned of
