"""The stretches of signal whose times have turned out to be doubtful.

When a gap is declared after the stamps have long been late, the loss may lie anywhere in that time.
And if the clock's line must come down again after a gap, the gap was in part only a delay, and the
samples since then have been timed too late.
"""

from collections import deque
from dataclasses import dataclass

_REMEMBERED = 120.0  # seconds after a gap
_LARGEST = 0.4  # seconds: a trial that is further off only lacks its response
_SLIGHT = 0.02  # seconds by which the line may move after a gap


@dataclass
class Stretch:
    """Samples from `start` to `stop`, around a gap of `size` seconds."""

    start: int
    gap: int
    stop: int
    size: float
    moved: float = 0.0  # seconds by which the line has come down since

    def error_at(self, sample: int) -> float:
        """Return the SD of a marker's error. Few have the whole size."""
        return min(self.size if sample < self.gap else self.moved, _LARGEST) / 3


class Doubts:
    """Is told how the clock's line moves."""

    def __init__(self, rate: float) -> None:
        self.stretches: deque[Stretch] = deque(maxlen=32)
        self._remembered = round(_REMEMBERED * rate)

    def note_gap(self, late_from: int, sample: int, size: float) -> None:
        self.stretches.append(Stretch(late_from, sample, sample, size))

    def note_move(self, sample: int, later: float) -> None:
        """A move down takes back the last gap first, and then those before it."""
        left = abs(later)
        for stretch in reversed(self.stretches):
            if left <= 0 or sample - stretch.stop > self._remembered:
                return
            taken = min(left, stretch.size - stretch.moved)
            stretch.moved += taken
            left -= taken
            if taken and stretch.moved > _SLIGHT:
                stretch.stop = sample
