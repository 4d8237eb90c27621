"""The onsets on an analogue channel, such as EMG, force, a glove or a light sensor.

An act either makes the channel oscillate, or moves its level. Each is measured against what the
channel does at rest. Oscillation is followed by Page's (1954) cumulative sum, which also says when
it began. A move counts from where the level has just been, so no resting level need be known.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import islice
from statistics import median_high, median_low
from typing import NamedTuple

from stream_realign._arrays import Array

_BLOCK = 0.25  # seconds. The first two are taken for rest
_OSCILLATING = 2.0  # times the bends at rest
_MOVED = 3.5  # times the spread at rest
_FLICKER = 4.0  # the least move of a channel of whole numbers, unless it rests at 0
_SMALL = 0.1  # of the largest recent move: less is no act
_RECENT = 30.0  # seconds
_SPIKE = 5  # samples, whose median is the level, so that a spike is no move
_BURST = 0.05  # seconds of oscillation that make an act a burst
_AFTER_A_BURST = 0.25  # seconds of calm that end it
_AFTER_A_MOVE = 0.03  # likewise, once it has gone half of the way back
_STEADY = 2.0  # seconds at one level, after which a move is over
_LONGEST = 10.0  # seconds of oscillation, after which that is the channel's rest


class AnalogueOnset(NamedTuple):
    """Samples are counted from the channel's first."""

    known_at: int
    sample: int
    value: float  # the channel's median since then


@dataclass
class _Block:
    low: float
    high: float
    count: int = 0
    total: float = 0.0
    bends: float = 0.0  # the sum of their sizes
    straight: int = 0  # samples without any bend


class _Rest:
    """What the channel does between its acts."""

    def __init__(self) -> None:
        self.bend = 0.0  # infinite for a channel that is too coarse to show oscillation
        self.spread = 0.0
        self._bends: deque[float] = deque(maxlen=20)
        self._spreads: deque[float] = deque(maxlen=20)

    @property
    def is_known(self) -> bool:
        return len(self._spreads) >= 2

    def add(self, block: _Block, drift: float) -> None:
        """A drift that has just set in counts at once."""
        is_coarse = 0.3 * block.count < block.straight < block.count
        self._bends.append(math.inf if is_coarse else block.bends / block.count)
        self._spreads.append(block.high - block.low + 2 * abs(drift))
        self.bend = median_high(self._bends)
        self.spread = median_low(self._spreads)
        if len(self._spreads) > 4 and self._spreads[-3] > 1.5 * self.spread:
            self.spread = self._spreads[-3]


@dataclass
class _Act:
    start: int
    origin: float  # the level that it left
    is_move: bool  # or else it began by oscillating
    steady_at: float
    steady_since: int
    height: float = 0.0
    side: float = 0.0  # 1 or -1: where it has gone farthest
    is_told: bool = False
    oscillating: int = 0  # samples
    path: float = 0.0  # the sum of its bends while it oscillates
    calm: int = 0


class AnalogueChannel:
    """With a `threshold`, an act counts once it has gone so far."""

    def __init__(self, rate: float, threshold: float | None) -> None:
        self._rate = rate
        self._threshold = threshold
        self._lag = max(round(rate / 500), 1)  # EMG has its power at about 100 Hz
        self._enough = max(15.0, 0.02 * rate)  # for the cumulative sum
        self._values: deque[float] = deque(maxlen=max(2 * self._lag + 1, round(_BURST * rate), 8))
        self._sample = -1
        self._is_whole = True  # whether every value has been a whole number

        self._rest = _Rest()
        self._block: _Block | None = None
        self._blocks: deque[_Block] = deque(maxlen=8 if threshold else 2)  # that a move counts from
        self._low = math.inf  # in those
        self._high = -math.inf
        self._calm_from = 0

        self._activity = 0.0  # the bends of the last 20 ms, over those at rest
        self._sum = 0.0
        self._summed_from = 0
        self._bursts = 0  # less the moves. A muscle's channel drifts, and has no moves
        self._act: _Act | None = None
        self._direction = 0.0  # of the largest move so far
        self._largest = 0.0
        self._heights: deque[tuple[int, float]] = deque(maxlen=100)  # with their last samples

    def onsets(self, values: Array) -> list[AnalogueOnset]:
        """Return the onsets that are known with these next values."""
        found = []
        for value in map(float, values.tolist()):
            self._sample += 1
            if math.isfinite(value) and (start := self._take(value)) is not None:
                since = list(self._values)[start - self._sample - 1 :]
                found.append(AnalogueOnset(self._sample, start, median_low(since)))
        return found

    def _take(self, value: float) -> int | None:
        values = self._values
        values.append(value)
        self._is_whole = self._is_whole and value.is_integer()
        if len(values) <= 2 * self._lag:
            return None
        bend = abs(value - 2 * values[-1 - self._lag] + values[-1 - 2 * self._lag])
        value = sorted(islice(reversed(values), _SPIKE))[min(_SPIKE, len(values)) // 2]
        self._add_to_the_block(value, bend)
        if not self._rest.is_known:
            return None

        oscillation = bend / (self._rest.bend + 1e-300)
        self._activity += (min(oscillation, 6) - self._activity) / max(0.02 * self._rate, 6)
        act = self._act = self._act or self._burst(value, oscillation) or self._move(value)
        if not act:
            return None
        self._follow(act, value, bend)
        if act.is_told or not self._counts(act):
            return None
        act.is_told = True
        is_prompt = self._sample - act.start < _BURST * self._rate
        return act.start if is_prompt or act.is_move or not self._threshold else self._sample

    def _add_to_the_block(self, value: float, bend: float) -> None:
        block = self._block = self._block or _Block(value, value)
        block.low = min(block.low, value)
        block.high = max(block.high, value)
        block.count += 1
        block.total += value
        block.bends += bend
        block.straight += not bend
        if block.count < _BLOCK * self._rate:
            return

        was_known = self._rest.is_known
        if not self._act and self._sample - block.count >= self._calm_from:
            last = self._blocks[-1] if self._blocks and was_known else block
            self._rest.add(block, block.total / block.count - last.total / last.count)
        if was_known:
            self._blocks.append(block)
            self._low = min(each.low for each in self._blocks)
            self._high = max(each.high for each in self._blocks)
        self._block = None

    def _burst(self, value: float, oscillation: float) -> _Act | None:
        """A step bends the signal for a few samples only, and cannot fill the sum."""
        if not self._sum:
            self._summed_from = self._sample
        excess = min(oscillation - _OSCILLATING, self._enough / (3 * self._lag + 2))
        self._sum = max(self._sum + excess, 0.0)
        if self._sum < self._enough:
            return None
        return _Act(self._summed_from, self._values[0], False, value, self._sample)

    def _move(self, value: float) -> _Act | None:
        """Going the other way is an act's return, unless it is far larger than any act so far."""
        if self._bursts > 1 and not self._threshold:
            return None
        low = min(self._low, self._block.low) if self._block else self._low
        high = max(self._high, self._block.high) if self._block else self._high
        for direction, origin in ((1.0, low), (-1.0, high)):
            least = self._least_move
            if direction != self._direction:
                least = max(least, 2 * self._largest)
            if direction * (value - origin) > least:
                start = self._sample - _SPIKE // 2
                if self._sum > self._enough / 2:
                    start = min(start, self._summed_from)
                return _Act(start, origin, True, value, self._sample)
        return None

    @property
    def _least_move(self) -> float:
        may_flicker = self._is_whole and self._low != 0
        return self._threshold or max(_MOVED * self._rest.spread, _FLICKER * may_flicker)

    def _counts(self, act: _Act) -> bool:
        if self._threshold or not act.is_move:
            return act.height >= (self._threshold or 0.0)
        since = self._sample - _RECENT * self._rate
        return all(act.height > _SMALL * height for end, height in self._heights if end > since)

    def _follow(self, act: _Act, value: float, bend: float) -> None:
        """End an act when a burst has died down, or a move has gone back or come to stand."""
        away = abs(value - act.origin)
        if away > act.height:
            act.height = away
            act.side = math.copysign(1.0, value - act.origin)
        if abs(value - act.steady_at) > max(self._least_move, _SMALL * act.height):
            act.steady_at = value
            act.steady_since = self._sample
        is_oscillating = self._activity > _OSCILLATING
        if is_oscillating:
            act.oscillating += 1
            act.path += bend / self._lag

        is_burst = act.oscillating > _BURST * self._rate and act.path > 5 * act.height
        is_back = is_burst or away < act.height / 2
        act.calm = act.calm + 1 if is_back and not is_oscillating else 0
        needed = _AFTER_A_BURST if is_burst or not act.is_move else _AFTER_A_MOVE
        stands = not is_oscillating and self._sample - act.steady_since > _STEADY * self._rate
        if act.oscillating > _LONGEST * self._rate:
            self._rest = _Rest()
        elif act.calm < needed * self._rate and not stands:
            return
        self._bursts += 1 if is_burst else -1
        if not is_burst and act.is_told:
            self._remember(act)
        self._begin_to_rest(value)

    def _remember(self, act: _Act) -> None:
        self._heights.append((self._sample, act.height))
        if act.height > self._largest:
            self._largest = act.height
            self._direction = act.side

    def _begin_to_rest(self, value: float) -> None:
        self._act = None
        self._sum = 0.0
        self._calm_from = self._sample + round(2 * _BLOCK * self._rate)
        self._block = None
        self._blocks.clear()
        self._low = value
        self._high = value
