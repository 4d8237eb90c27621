"""The onsets on an analogue channel, such as EMG, force, a glove or a light sensor.

An act either makes the channel oscillate, or moves its level. Each is measured in units of what the
channel does at rest, and followed by Page's (1954) cumulative sum, which also says when it began.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from stream_realign._arrays import Array

_OSCILLATING = 2.0  # times the bends at rest
_DISPLACED = 12.0  # times the wandering at rest
_LEARNING = 0.5  # seconds at the start that are taken for rest
_LEVEL = 0.5  # seconds in which the resting level follows a drift
_REST = 5.0  # seconds over which the rest is measured
_BURST = 0.05  # seconds of oscillation that make an act a burst
_AFTER_A_BURST = 0.25  # seconds of calm that end it
_AFTER_A_STEP = 0.03
_LONGEST = 10.0  # seconds, after which whatever the channel does is its new rest


class AnalogueOnset(NamedTuple):
    """Samples are counted from the channel's first."""

    known_at: int
    sample: int
    value: float  # the channel's median since then


class _Sum:
    """How much a measure has lately exceeded its limit. One large sample counts for little."""

    def __init__(self, enough: float) -> None:
        self.total = 0.0
        self.since = 0
        self.enough = enough

    def add(self, excess: float, sample: int) -> bool:
        """Return whether the sum has become large enough."""
        if not self.total:
            self.since = sample
        self.total = max(self.total + min(excess, self.enough / 5), 0.0)
        return self.total >= self.enough


@dataclass
class _Act:
    start: int
    is_told: bool = False
    farthest: float = 0.0  # from the resting level, with its sign
    path: float = 0.0  # the sum of its bends while it oscillates
    oscillating: int = 0  # samples
    calm: int = 0


class AnalogueChannel:
    """With a `threshold`, an act counts once it is so far from the resting level."""

    def __init__(self, rate: float, threshold: float | None) -> None:
        self._rate = rate
        self._threshold = threshold
        self._lag = max(round(rate / 500), 1)  # EMG has its power at about 100 Hz
        self._recent: deque[float] = deque(maxlen=max(2 * self._lag + 1, round(_BURST * rate)))
        self._sample = -1
        self._direction = 0.0  # of the acts that move the level, once one has been seen
        self._act: _Act | None = None
        self._level = 0.0  # at rest
        self._activity = 0.0  # the bends of the last 20 ms, over those at rest
        self._forget_the_rest()
        self._restart_sums()

    def onsets(self, values: Array) -> list[AnalogueOnset]:
        """Return the onsets that are known with these next values."""
        found = []
        for value in values.tolist():
            self._sample += 1
            if math.isfinite(value) and (start := self._take(value)) is not None:
                since = sorted(list(self._recent)[start - self._sample - 1 :])
                found.append(AnalogueOnset(self._sample, start, since[len(since) // 2]))
        return found

    def _take(self, value: float) -> int | None:
        recent = self._recent
        recent.append(value)
        if len(recent) <= 2 * self._lag:
            return None
        bend = abs(value - 2 * recent[-1 - self._lag] + recent[-1 - 2 * self._lag])
        if self._rested < _LEARNING * self._rate:
            self._learn(value, bend, math.inf)
            return None

        oscillation = bend / (self._bends + 1e-300)
        self._activity += (min(oscillation, 6) - self._activity) / max(0.02 * self._rate, 6)
        away = value - self._level
        if not self._act:
            self._rest(value, bend, oscillation)
        if not (act := self._act):
            return None
        self._follow(act, value, bend)
        if act.is_told or abs(away) < (self._threshold or 0.0):
            return None
        act.is_told = True
        is_prompt = self._sample - act.start < _BURST * self._rate
        return act.start if is_prompt or not self._threshold else self._sample

    def _rest(self, value: float, bend: float, oscillation: float) -> None:
        away = value - self._level
        limit = self._limit + 1e-300
        sums = self._oscillating, self._rising, self._falling
        excesses = (
            oscillation - _OSCILLATING,
            _DISPLACED * (away / limit - 1),
            _DISPLACED * (-away / limit - 1),
        )
        reached = [each.add(x, self._sample) for each, x in zip(sums, excesses, strict=True)]
        if not any(reached):
            if not (self._rising.total or self._falling.total):
                self._learn(value, bend, 4.0)
            return
        if reached[0] or away * self._direction >= 0:
            self._act = _Act(min(each.since for each in sums if each.total > each.enough / 2))
        else:  # the level is still on its way back
            self._level = value
        self._restart_sums()

    def _follow(self, act: _Act, value: float, bend: float) -> None:
        """End an act when a burst has died down, or the level has returned."""
        away = value - self._level
        act.farthest = max(act.farthest, away, key=abs)
        is_oscillating = self._activity > _OSCILLATING
        if is_oscillating:
            act.oscillating += 1
            act.path += bend / self._lag
        is_burst = act.oscillating > _BURST * self._rate and act.path > 5 * abs(act.farthest)
        is_back = abs(away) < self._limit / 4
        is_nearly_back = is_back or is_burst or abs(away) < 0.2 * abs(act.farthest)
        act.calm = act.calm + 1 if is_nearly_back and not is_oscillating else 0

        if act.calm >= (_AFTER_A_STEP if is_back and not is_burst else _AFTER_A_BURST) * self._rate:
            if act.is_told and not (is_burst or self._direction):
                self._direction = math.copysign(1.0, act.farthest)
            if not is_back:
                self._level = value
            self._act = None
        elif self._sample - act.start > _LONGEST * self._rate:
            self._forget_the_rest()
            self._act = None

    def _learn(self, value: float, bend: float, most: float) -> None:
        """Add a sample to the rest. It counts for at `most` so many usual ones."""
        self._rested += 1
        self._level += (value - self._level) / min(self._rested, _LEVEL * self._rate)
        share = 1 / min(self._rested, _REST * self._rate)
        away = abs(value - self._level)
        if most < math.inf:
            bend = min(bend, most * self._bends)
            away = min(away, most * self._wandering)
        self._bends += share * (bend - self._bends)
        self._wandering += share * (away - self._wandering)

    @property
    def _limit(self) -> float:
        return min(_DISPLACED * self._wandering, self._threshold or math.inf)

    def _forget_the_rest(self) -> None:
        self._rested = 0  # samples
        self._bends = 0.0  # their mean size
        self._wandering = 0.0  # the mean distance from the level

    def _restart_sums(self) -> None:
        enough = max(15.0, 0.02 * self._rate)
        self._oscillating = _Sum(enough)
        self._rising = _Sum(enough)
        self._falling = _Sum(enough)
