"""Putting commands in their place among the trials, by the times of the markers.

A trial is cut about a second after its marker. So a command waits for the trials before it.
"""

import bisect
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._commands import Command

_REMEMBERED = 1000  # commands, for markers that come late


class Standing(NamedTuple):
    """What the commands so far have made of the session."""

    frozen: bool = False
    paused: bool = False
    block: str | None = None

    def after(self, command: Command) -> "Standing":
        if command.verb in ("freeze", "unfreeze"):
            return self._replace(frozen=command.verb == "freeze")
        if command.verb in ("pause", "unpause"):
            return self._replace(paused=command.verb == "pause")
        if command.verb == "block":
            return self._replace(block=command.name)
        return self


class Steering:
    """Holds commands until they are due, and says how the session stood at a marker."""

    def __init__(self, standing: Standing | None = None) -> None:
        self.standing = standing or Standing()  # after the commands that have been released
        self.waiting: list[Command] = []  # in order of time
        self._released: deque[tuple[Command, Standing]] = deque(maxlen=_REMEMBERED)

    def hold(self, command: Command) -> None:
        bisect.insort(self.waiting, command, key=lambda each: each.time)

    def release(self, until: float = math.inf) -> Iterator[Command]:
        """Yield the commands up to a time."""
        while self.waiting and self.waiting[0].time <= until:
            command = self.waiting.pop(0)
            self._released.append((command, self.standing))
            self.standing = self.standing.after(command)
            yield command

    def standing_at(self, time: float) -> Standing:
        """Return how the session will stand once the commands up to a time have been released."""
        due = [command for command in self.waiting.copy() if command.time <= time]
        return reduce(Standing.after, due, self.standing)

    def resets_before(self, time: float) -> bool:
        return any(command.verb == "reset" and command.time <= time for command in self.waiting)

    def placed(self, raw: RawEpoch) -> RawEpoch:
        """Give an epoch its block. It counts unless it lies in a pause or before a reset."""
        standing = self.standing
        was_reset = False
        for command, before in reversed(self._released):
            if command.time <= raw.time:
                break
            standing = before
            was_reset |= command.verb == "reset" and command.name in (None, raw.condition)
        counted = not (standing.paused or was_reset)
        if counted and standing.block is None:
            return raw
        return replace(raw, block=standing.block, counted=counted)

    def forget_times(self) -> None:
        """The clock was set back, so earlier commands can no longer be compared with markers."""
        self._released.clear()
