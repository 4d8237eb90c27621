"""What the epocher hands to the trial processor."""

import math
from dataclasses import dataclass

from stream_realign._engine.acquisition.ring_buffer import SignalSegment


@dataclass(frozen=True)
class RawEpoch:
    """A matched marker with its own copy of the signal around it, or the reason why it has none."""

    trial: int
    condition: str
    marker: str
    time: float
    reason: str | None = None
    potential: SignalSegment | None = None
    envelope: SignalSegment | None = None
    since_previous: float = math.inf  # seconds since this condition's last marker


@dataclass(frozen=True)
class SignalEnd:
    """The signal has ended, for now or for good, so the verdicts are brought up to date."""


Work = RawEpoch | SignalEnd
