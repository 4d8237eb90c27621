"""What it means when stamps leave the line: a gap, a slow link, a reset, or a wrong rate.

After lost samples the earliest stamps jump, and then run parallel to the line. On a congested link
they wander, and come back. So a gap is declared only once they have been steady, and for longer the
smaller the step is beside the link's usual delays.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from stream_realign._acquisition.clock.line import BLOCK, LEAP, LONGEST_BURST
from stream_realign._arrays import Array

_STEADY = 3.0  # seconds: the longest for which a step must be steady
_HOLD = 4.0  # seconds for which samples wait while their stamps only grow later
_FAR = 6.0  # usual spreads of the stamps, past which a sudden delay is a gap even if unsteady
_RAMP = 5.0  # seconds for which the stamps must run straight to show another rate
_PATIENCE = 60.0  # seconds of late stamps after which the line is given up


class Action(Enum):
    """What to do with the line and the unsettled samples."""

    WAIT = auto()
    SETTLE = auto()  # the samples before `first` were only late
    MOVE = auto()  # the line was wrong, and no sample is missing
    BREAK = auto()  # a new segment starts at `first`


@dataclass(frozen=True)
class Finding:
    """The outcome of a review."""

    action: Action
    first: int = 0  # a sample
    offset: float = 0.0  # seconds by which the line moves at the last sample
    slope: float | None = None  # seconds a sample by which it turns, if its rate is in doubt


@dataclass(frozen=True)
class Stamps:
    """The latest stamps, less the line, and what they are usually like. Times are in seconds."""

    offsets: Array  # of the unsettled samples and the last block, and one before them
    count: int  # samples so far
    block: int  # samples in the last block
    unsettled: int
    nominal: float
    period: float
    gate: float
    spread: float

    @property
    def jump(self) -> float:
        """The largest ordinary change from one offset to the next."""
        return self.gate + 2 * self.spread

    def index(self, row: int) -> int:
        return self.count - len(self.offsets) + row


def review_early(stamps: Stamps) -> Finding:
    """Decide about stamps before the line. A queue that empties never makes them run backwards."""
    offsets = stamps.offsets
    first = int(np.argmax(offsets[1:] < -stamps.gate)) + 1
    low, unsettled = float(offsets[-stamps.block :].min()), stamps.unsettled
    if np.diff(offsets[first - 1 :]).min() >= -stamps.jump - stamps.period:
        return Finding(Action.MOVE, stamps.index(first), low)
    if unsettled * stamps.period < BLOCK:
        return Finding(Action.WAIT)
    low = float(offsets[-min(stamps.block, unsettled) :].min())
    action = Action.BREAK if abs(low) > LEAP else Action.MOVE
    return Finding(action, stamps.count - unsettled, low)


class LateRun:
    """The blocks since a stamp last touched the line."""

    def __init__(self, start: int) -> None:
        self.start = start
        self._starts: list[int] = []  # each block's first sample
        self._places: list[int] = []  # its earliest stamp's sample
        self._lows: list[float] = []  # and that stamp's offset
        self._jumped = 0.0  # seconds of the delay that came suddenly
        self._rise = 0.0  # the largest from one offset to the next in the last block
        self._fell = False  # whether the stamps have caught up at all

    def review(self, stamps: Stamps, counted: bool) -> Finding:
        """Take the next block of late stamps.

        If the samples are `counted` and the stamps noisy, only a long and steady step is a gap: a
        program may number the samples after some were lost.
        """
        counted &= stamps.spread > stamps.period / 2
        block, gate = stamps.offsets[-min(stamps.block, stamps.unsettled) :], stamps.gate
        low, before = float(block.min()), self._lows[-1] if self._lows else 0.0
        self._starts.append(stamps.count - len(block))
        self._places.append(self._starts[-1] + int(block.argmin()))
        self._lows.append(low)
        rise = float(np.diff(stamps.offsets[-len(block) - 1 :] if before else stamps.offsets).max())
        if low - before > gate / 2 and max(rise, self._rise) > (low - before) / 2:
            self._jumped += low - before
        self._rise = rise
        falling = block[: (len(block) + 1) // 2].min() - low > gate + stamps.spread
        self._fell |= low < before - max(gate, low / 2)
        sudden = self._jumped > low / 2 and not falling
        since = self._steady_since(gate)
        steady, held = (stamps.count - since) * stamps.period, stamps.unsettled * stamps.period
        wanted = min(3 * stamps.spread / low * (3 if self._fell else 1), _STEADY)
        far = low > _FAR * stamps.spread + LEAP
        stepped = sudden and (steady >= wanted or (far and held >= 1 and not self._fell))
        if (stepped and not counted) or steady >= LONGEST_BURST:
            level = float(np.median(self._lows[self._starts.index(since) :]))
            return self._gap(stamps, level)
        patience = LONGEST_BURST * (1 + counted)
        lasted = (stamps.count - self.start) * stamps.period
        if lasted >= _RAMP and (turn := self._another_rate(stamps)):
            return turn
        if (lasted > _PATIENCE and not counted) or (far and held > patience and not falling):
            return Finding(Action.BREAK, self._starts[-1], low, 0.0)
        if (far and (sudden or falling)) or (sudden and held < _HOLD and not self._fell):
            return Finding(Action.WAIT)
        return Finding(Action.SETTLE, since if sudden else stamps.count)

    def _steady_since(self, gate: float) -> int:
        """Return the sample from which the blocks' earliest stamps have been level."""
        lows = np.array(self._lows[::-1])
        level = np.abs(lows - lows[:2].min() - gate / 4) <= 0.75 * gate
        blocks = np.arange(1, len(lows) + 1)
        steady = level & (np.cumsum(level) >= 0.75 * blocks)  # a block may be late by chance
        steady &= np.minimum.accumulate(lows) >= lows[:2].min() - gate / 2
        return self._starts[-int(blocks[steady].max(initial=1))]

    def _gap(self, stamps: Stamps, level: float) -> Finding:
        """Start a segment where the stamps reach their new level. The loss lies before that."""
        offsets = stamps.offsets[-stamps.unsettled :]
        earlier = np.flatnonzero(offsets < level - stamps.gate)
        skipped = min(int(earlier[-1]) + 1, len(offsets) - 1) if earlier.size else 0
        skipped += int(np.argmax(offsets[skipped:] <= level + stamps.gate))
        return Finding(Action.BREAK, stamps.count - len(offsets) + skipped, level)

    def _another_rate(self, stamps: Stamps) -> Finding | None:
        ago = np.array(self._places) - (stamps.count - 1)
        recent = ago * stamps.period > -_RAMP
        if recent.sum() < 4:
            return None
        ago, lows = ago[recent], np.array(self._lows)[recent]
        slope, offset = np.polyfit(ago, lows, 1)
        # A line that had strayed from the nominal rate needs less evidence to turn back.
        strayed = abs(stamps.period + slope - stamps.nominal) < slope / 2
        if slope < 0 or np.ptp(lows - slope * ago) > stamps.gate + strayed * np.ptp(lows) / 2:
            return None
        return Finding(Action.MOVE, stamps.count - stamps.unsettled, float(offset), float(slope))
