"""What a stage is given for each marker."""

import math
from dataclasses import dataclass, field

from stream_realign._labels import Fields
from stream_realign._signal.segment import SignalSegment

Neighbours = tuple[tuple[float, str], ...]  # other markers: seconds after this one, and condition


@dataclass(frozen=True)
class RawEpoch:
    """A matched marker with its own copy of the signal around it, or the reason why it has none.

    A marker that is only to be scored, under `classify.unknown`, has `trial` 0 and no `condition`.
    With `align.early`, partial epochs of a marker come before its whole one.
    """

    trial: int
    condition: str
    marker: str
    time: float
    reason: str | None = None
    potential: SignalSegment | None = None
    envelope: SignalSegment | None = None
    since_previous: float = math.inf  # seconds since this condition's last marker
    sample: float | None = None  # the marker's place among all the samples given, from 0
    until: float | None = None  # for a partial epoch: from the marker to its last sample
    since_any: float = math.inf  # seconds since the last marker of any condition
    timing_sd: float = 0.0  # of what the stamps may have added to the session's latencies
    neighbours: Neighbours = ()  # those whose responses may reach into the epoch
    eog: SignalSegment | None = None
    fields: Fields = field(default_factory=dict)
    source: str | None = None  # the name of the marker's stream
    block: str | None = None
    counted: bool = True  # if not, it is scored, and neither learned nor part of any result
