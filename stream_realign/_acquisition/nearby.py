"""The recent markers, from which each epoch gets its neighbours."""

import bisect
import math

from stream_realign._acquisition.plan import Plan
from stream_realign._base.raw_epoch import Neighbours, RawEpoch
from stream_realign.config import Config

_SAME_EVENT = 0.02  # seconds: markers so near each other are two names of one stimulus
_OFTEN_LATE = 10  # markers
_CROWDED = 2.0  # unmatched markers in an epoch
_Marker = tuple[float, str]  # its time and its condition


class NearbyMarkers:
    """One that is only to be scored counts as `classify.other`, which most of them are."""

    def __init__(self, config: Config, plan: Plan) -> None:
        self._unknown = config.classify.other if config.classify else ""
        self._history = plan.history
        layout = plan.layout
        self._length = (layout.lead + layout.length) / layout.rate if layout else 0.0
        self._waiting: list[_Marker] = []  # both are in order of time
        self._settled: list[_Marker] = []
        self._ends = plan.needed[1]
        self._trials = 0
        self._unmatched = 0  # markers in their epochs
        self._too_late = 0  # markers that came after an epoch that they lie in had been cut

    def add(self, raw: RawEpoch) -> None:
        if self._length:
            bisect.insort(self._waiting, self._marker(raw))
            self._trials += 1
            self._too_late += bool(
                _between(self._settled, raw.time - self._ends, raw.time - _SAME_EVENT)
            )

    def note_unmatched(self, time: float) -> None:
        """Count a marker that is in no condition, if it lies in a trial's epoch."""
        span = time - self._ends, time - _SAME_EVENT
        self._unmatched += bool(_between(self._waiting, *span) or _between(self._settled, *span))

    def warning(self) -> str | None:
        if self._trials >= _OFTEN_LATE and self._unmatched > _CROWDED * self._trials:
            return (
                "several markers that are in no condition lie within each trial's window. If they "
                "are stimuli, their responses hold the latencies back: give them a condition, so "
                "that they are taken out"
            )
        if self._too_late < _OFTEN_LATE:
            return None
        return (
            f"{self._too_late} markers came after the signal that follows them, so their responses "
            "were not taken out of the trials before. Send each marker as it happens"
        )

    def settle(self, raw: RawEpoch) -> None:
        """Note that a marker's epoch has been cut, and forget those that were cut long ago."""
        marker = self._marker(raw)
        place = bisect.bisect_left(self._waiting, marker)
        if self._waiting[place : place + 1] == [marker]:
            bisect.insort(self._settled, self._waiting.pop(place))
        self._settled = _between(self._settled, raw.time - self._history, raw.time + self._history)

    def forget_settled(self) -> None:
        """Their times will come again, since the clock was set back."""
        self._settled = []

    def around(self, time: float, until: float) -> Neighbours:
        """Return the markers whose responses may reach an epoch that lasts `until` this delay."""
        span = time - self._length, time + until
        near = sorted(_between(self._settled, *span) + _between(self._waiting, *span))
        earlier = [-math.inf, *(other for other, _ in near)]
        return tuple(
            (other - time, name)
            for (other, name), before in zip(near, earlier, strict=False)
            if min(abs(other - time), other - before) > _SAME_EVENT
        )

    def _marker(self, raw: RawEpoch) -> _Marker:
        return raw.time, raw.condition or self._unknown


def _between(markers: list[_Marker], low: float, high: float) -> list[_Marker]:
    return markers[bisect.bisect(markers, (low, "")) : bisect.bisect(markers, (high, ""))]
