"""A channel that `markers.channel` names. It carries codes, or else it is analogue."""

from collections.abc import Callable

import numpy as np

from stream_realign._acquisition.analogue import AnalogueChannel
from stream_realign._acquisition.trigger import Edge, Trigger
from stream_realign._arrays import Array
from stream_realign.config import Markers

_TELLING = 32  # samples at the start
_CHANGING = 0.4  # the share of them at which an analogue channel changes
_CODES = range(1, 256)


class MarkerChannel:
    """An analogue channel's name is its markers' label, unless the config expects codes."""

    def __init__(
        self, name: str, rate: float, markers: Markers, match: Callable[[str], object]
    ) -> None:
        self.trigger = Trigger(markers, match)
        self._name = name
        self._match = match
        self._analogue = AnalogueChannel(rate, markers.threshold)
        self._codes = {code for code in _CODES if match(str(code)) is not None}
        self._first: Array | None = None
        self._is_analogue: bool | None = None
        if markers.threshold or (match(name) is not None and not self._codes):
            self._is_analogue = True
        elif markers.mask or markers.consecutive is not None:
            self._is_analogue = False

    def edges(self, values: Array) -> list[Edge]:
        """Return the events that are known with these next values."""
        known_from = 0
        if self._is_analogue is None:
            if self._first is not None:
                values = np.concatenate([self._first, values])
            self._first = values.copy()
            if len(values) < _TELLING:
                return []
            self._is_analogue = self._seems_analogue(values[:_TELLING])
            known_from = _TELLING - 1
        if not self._is_analogue:
            found = self.trigger.edges(values)
            return [edge._replace(known_at=max(edge.known_at, known_from)) for edge in found]
        onsets = self._analogue.onsets(values)
        return [Edge(each.known_at, each.sample, self._label(each.value)) for each in onsets]

    def last_edges(self) -> list[Edge]:
        """Return the events among the last values, since no more will come."""
        if self._is_analogue:
            return []
        held = []
        if self._is_analogue is None and self._first is not None:
            self._is_analogue = False
            held = self.trigger.edges(self._first)
        return held + self.trigger.last_edges()

    def _seems_analogue(self, values: Array) -> bool:
        """Rounding still gives the codes of an analogue input that has little noise."""
        values = values[np.isfinite(values)]
        if len(values) < 2 or np.mean(np.diff(values) != 0) < _CHANGING:
            return False
        expects_codes = self._codes - {1} and self._match(self._name) is None
        return not (expects_codes and np.abs(values - np.rint(values[0])).max() < 0.1)

    def _label(self, value: float) -> str:
        if self._match(self._name) is not None or not self._codes:
            return self._name
        return "1" if self._codes == {1} else str(round(value))
