"""A stretch of signal on the time axis of a marker."""

from dataclasses import dataclass

from stream_realign._arrays import Array


@dataclass(frozen=True)
class SignalSegment:
    """A copy of some history. Row `i` lies `start + i / rate` seconds after a marker."""

    rows: Array  # (time, channels)
    start: float
    rate: float

    @property
    def end(self) -> float:
        return self.start + (len(self.rows) - 1) / self.rate

    def row(self, time: float) -> int:
        """Return the row nearest to a time, within the stretch."""
        return min(max(round((time - self.start) * self.rate), 0), len(self.rows) - 1)

    def between(self, low: float, high: float) -> "SignalSegment":
        first = self.row(low)
        return SignalSegment(
            self.rows[first : self.row(high) + 1], self.start + first / self.rate, self.rate
        )
