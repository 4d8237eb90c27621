"""What the quick half of the engine hands to the slow half."""

import math
from dataclasses import dataclass

from stream_realign._engine.tracks import Stretch


@dataclass(frozen=True)
class Cut:
    """A matched marker with its own copy of the signal around it, or the reason why it has none."""

    trial: int
    condition: str
    marker: str
    time: float
    reason: str | None = None
    potential: Stretch | None = None
    envelope: Stretch | None = None
    since_previous: float = math.inf  # seconds since this condition's last marker
