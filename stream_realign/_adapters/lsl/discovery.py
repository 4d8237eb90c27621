"""Watching which streams are on the network."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from stream_realign._adapters.lsl.inlets import describe
from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.streams import LATENCIES, Description, Role, matching
from stream_realign.config import Stream

# One resolver asks only every 1 to 1.75 s, and a block's first marker may come sooner than that
# after its outlet. So a new one is started four times a second, and each lives for a second.
_ASK_EVERY, _RESOLVERS, _GLANCE = 0.25, 4, 0.05
_UNLISTED = 1.5  # seconds that a stream may be missing from all of them
FORGOTTEN = _ASK_EVERY * _RESOLVERS + _UNLISTED  # seconds from a stream's end until it is not seen


@dataclass(frozen=True, eq=False)
class Sighting:
    """A stream that answers. One that returns after an outage is a new sighting of its `uid`."""

    stream: Description
    uid: str  # of the outlet: a restarted program has a new one
    host: str
    since: float  # on the monotonic clock


def fitting(sightings: Sequence[Sighting], wanted: Stream, role: Role) -> list[Sighting]:
    """Return those whose streams fit the config, by the rules that hold for recordings too."""
    found = set(map(id, matching([seen.stream for seen in sightings], wanted, role)))
    return [seen for seen in sightings if id(seen.stream) in found]


def waiting_for(role: Role, sightings: Sequence[Sighting]) -> str:
    inputs = [seen.stream for seen in sightings if seen.stream.type.partition("/")[0] != LATENCIES]
    others = "; ".join(map(str, inputs[:10])) or "none"
    return f"waiting for the {role} stream. Visible streams: {others}"


class Discovery:
    """A thread that keeps `visible` up to date, oldest first, and calls `watch` after each look.

    The list is replaced when anything changes, and never changed in place.
    """

    def __init__(self) -> None:
        self.visible: list[Sighting] = []
        self.watch: Callable[[list[Sighting]], None] | None = None
        self.fatal: BaseException | None = None
        self._listed: dict[str, tuple[Sighting, float]] = {}  # with when it last was
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="discovery", daemon=True)

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        resolvers: deque[Any] = deque(maxlen=_RESOLVERS)
        asked = -_ASK_EVERY
        try:
            while not self._closing.wait(_GLANCE):
                self._note([info for resolver in resolvers for info in resolver.results()])
                if self.watch:
                    self.watch(self.visible)
                if time.monotonic() - asked > _ASK_EVERY - _GLANCE / 2:
                    asked = time.monotonic()
                    resolvers.append(lsl().ContinuousResolver(forget_after=60))
        except Exception as error:
            self.fatal = error

    def _note(self, infos: list[Any]) -> None:
        now = time.monotonic()
        for info in infos:
            known = self._listed.get(uid := info.uid())
            seen = known[0] if known else Sighting(describe(info), uid, info.hostname(), now)
            self._listed[uid] = seen, now
        self._listed = {uid: s for uid, s in self._listed.items() if now - s[1] < _UNLISTED}
        if (visible := [seen for seen, _ in self._listed.values()]) != self.visible:
            self.visible = visible
