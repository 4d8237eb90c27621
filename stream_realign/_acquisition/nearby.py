"""The recent markers, from which each epoch gets its neighbours."""

import bisect
import math

from stream_realign._acquisition.plan import Plan
from stream_realign._base.raw_epoch import Neighbours, RawEpoch
from stream_realign.config import Config

_SAME_EVENT = 0.02  # seconds: markers so near each other are two names of one stimulus


class NearbyMarkers:
    """One that is only to be scored counts as `classify.other`, which most of them are."""

    def __init__(self, config: Config, plan: Plan) -> None:
        self._unknown = config.classify.other if config.classify else ""
        self._history = plan.history
        layout = plan.layout
        self._length = (layout.lead + layout.length) / layout.rate if layout else 0.0
        self._markers: list[tuple[float, str]] = []

    def add(self, raw: RawEpoch) -> None:
        if not self._length:
            return
        bisect.insort(self._markers, (raw.time, raw.condition or self._unknown))
        del self._markers[bisect.bisect(self._markers, (raw.time + self._history, "")) :]
        del self._markers[: bisect.bisect(self._markers, (raw.time - self._history, ""))]

    def around(self, time: float, until: float) -> Neighbours:
        """Return the markers whose responses may reach an epoch that lasts `until` this delay."""
        first = bisect.bisect(self._markers, (time - self._length, ""))
        stop = bisect.bisect(self._markers, (math.nextafter(time + until, math.inf), ""))
        return tuple(
            (other - time, condition)
            for other, condition in self._markers[first:stop]
            if abs(other - time) > _SAME_EVENT
        )
