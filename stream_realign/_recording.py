"""A session held in memory, whether read from a file or simulated."""

from dataclasses import dataclass, field

from stream_realign._arrays import Array
from stream_realign._channels import Channel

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
    details: dict[str, Channel] = field(default_factory=dict)  # by name, where the source has any
    # (start, end, why): no trial may reach into one. A join of two recordings has no length.
    bad_spans: list[tuple[float, float, str]] = field(default_factory=list)

    @property
    def described(self) -> list[Channel]:
        """Every channel, with whatever is known of it."""
        return [self.details.get(name) or Channel(name) for name in self.channels]
