"""A trigger port that is sent as a marker stream of its own, with a value for every sample."""

from collections import deque

import numpy as np

from stream_realign._acquisition.trigger import Trigger
from stream_realign._adapters.streams import Match
from stream_realign._arrays import Array
from stream_realign.config import Markers

SLOWEST = 50.0  # Hz
_TELLING = 32  # samples
_SILENCE = 0.06  # seconds: a program that marks each frame sends nothing between its stimuli
_SLACK = 1.25  # times the time that those samples should take


class TriggerPort:
    """Many streams declare a rate, but send only events. A port really sends at its rate."""

    def __init__(self, rate: float, markers: Markers, match: Match) -> None:
        self.trigger = Trigger(markers, match)
        self._rate = rate
        self._count = 0
        self._latest: list[tuple[float, bool]] = []  # stamps, and whether each came from a port
        self._since_silence: deque[float] = deque(maxlen=_TELLING)
        self._is_port = False

    def read(self, values: Array, stamps: Array) -> tuple[list[tuple[float, str]], list[int]]:
        """Return the port's events, and the rows that did not come from a port."""
        judged = [
            (time, self._judge(time, value))
            for time, value in zip(stamps.tolist(), values.tolist(), strict=True)
        ]
        known = self._latest + judged
        first = self._count - len(self._latest)
        events = []
        for edge in self.trigger.edges(np.nan_to_num(values)):
            time, is_of_port = known[max(edge.sample - first, 0)]
            if is_of_port:
                events.append((time, edge.label))
        self._count += len(judged)
        self._latest = known[-_TELLING:]
        return events, [row for row, (_, is_of_port) in enumerate(judged) if not is_of_port]

    def _judge(self, time: float, value: float) -> bool:
        run = self._since_silence
        if (run and time - run[-1] > _SILENCE) or value % 1 > 0:
            self._is_port = False
            run.clear()
        run.append(time)
        if not self._is_port and len(run) == _TELLING:
            self._is_port = time - run[0] < _SLACK * _TELLING / self._rate
        return self._is_port
