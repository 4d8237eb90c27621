"""What the service and `analyze` say about themselves in `status`."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from stream_realign._arrays import Array

_LIVE_PACE, _LIVE_LEAD = 1.5, 2.0  # a signal that outruns this pace by so many seconds is a replay


class Drift:
    """Watches the least lag of each two seconds. Stamps from a counter make it creep."""

    def __init__(self) -> None:
        self.lag: float | None = None
        self._first: tuple[float, float] | None = None
        self._floors: deque[float] = deque(maxlen=3)
        self._opened, self._least = 0.0, np.inf

    def see(self, now: float, stamp: float) -> None:
        self.lag = now - stamp
        self._opened = self._opened or now
        self._least = min(self._least, self.lag)
        if now - self._opened >= 2:
            self._floors.append(self._least)
            self._first = self._first or (now, self._least)
            self._opened, self._least = now, np.inf

    def warning(self) -> str | None:
        if self._first is None or len(self._floors) < 3:
            return None
        creep = min((floor - self._first[1] for floor in list(self._floors)), key=abs)
        if 0.03 < abs(creep) < 0.05 * (self._opened - self._first[0]):  # more is a sped-up replay
            return (
                f"the signal's stamps have drifted {-1000 * creep:+.0f} ms against their arrival, "
                "which would pass for a change of latency. Have the source stamp with the LSL clock"
            )
        return None


class Pace:
    """Tells a sped-up replay from a live signal.

    Our own replay declares itself. Another is known by having sent more since it was `opened` than
    an amplifier could have. The rush of samples after a stall only makes up for the stall.
    """

    def __init__(self, rate: float, opened: float, declared: bool) -> None:
        self.sped_up = declared
        self._rate, self._opened, self._declared = rate, opened, declared
        self._count, self._first = 0, 0.0

    def see(self, now: float, stamps: Array) -> None:
        if not self._count:
            self._first = float(stamps[0])
        self._count += len(stamps)
        sent = min(self._count / self._rate, abs(float(stamps[-1]) - self._first))
        self.sped_up = self._declared or sent > _LIVE_PACE * (now - self._opened) + _LIVE_LEAD


def percentiles(name: str, durations: Iterable[float]) -> dict[str, float]:
    """Return the median, 99th percentile and maximum of some durations."""
    ordered = sorted(durations)
    shares = {"p50": 0.5, "p99": 0.99, "max": 1.0} if ordered else {}
    return {
        f"{name}_{key}": ordered[round(share * (len(ordered) - 1))] for key, share in shares.items()
    }
