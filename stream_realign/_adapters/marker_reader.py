"""From a marker stream's samples to markers, live and in an XDF file alike."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stream_realign._acquisition.markers import merge_sources
from stream_realign._acquisition.trigger import describe_falls
from stream_realign._adapters.streams import Description, Match, is_one_hot
from stream_realign._adapters.trigger_port import SLOWEST, TriggerPort
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._labels import Fields, label_and_fields, marker_label
from stream_realign._recording import Recording
from stream_realign._validation import listing
from stream_realign.config import Markers

_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]?\d+)?|nan")
_COUNTER = re.compile(r"trial[ _-]?(n[or]?|num(ber)?|id)?|count(er)?|index|frame|time\w*", re.I)
_TELLING = 10  # markers that another channel must fit before it is suspected to hold the label


class Marker(NamedTuple):
    """One event, as its stream reported it."""

    time: float
    label: str
    fields: Fields
    source: str  # the stream's name


class MarkerReader:
    """Turns a marker stream's samples into markers, chunk by chunk.

    A stream that is sampled regularly and rests at 0 holds a code for a while: that is one event.
    One that sends a whole trigger port is read by the rules for trigger channels.

    Of several channels, `markers.column` names the one with the label. Without it, that is the
    first text that the config has a use for, or else the first code. No later number is tried,
    since a trial's number would sooner or later pass for a code. In a one-hot stream the label is
    the name of the channel that is not 0.
    """

    def __init__(
        self, stream: Description, names: Sequence[str], match: Match, settings: Markers
    ) -> None:
        self._stream = stream
        self._names = list(names)
        self._match = match
        self._column = column = settings.column
        self._named = _place_of(column, self._names) if len(names) > 1 else None
        self._coded: int | None = None  # the channel of codes, once several have held numbers
        self._fitting: Counter[int] = Counter()  # how often each channel's number was of use
        self._has_json = False
        self._has_read = False
        self._is_worded = False  # whether a word has been of use, so that numbers are no labels

        idles = stream.numeric and (stream.rate or len(names) > 1)
        self._idle = ("", "0", "nan") if idles else ("",)
        self._held = max(2 / stream.rate, 0.1) if stream.numeric and stream.rate else 0.0
        self._rests = False
        self._last: tuple[float, str | None] = (-math.inf, None)
        may_be_port = stream.numeric and len(names) == 1 and stream.rate >= SLOWEST
        self._port = TriggerPort(stream.rate, settings, match) if may_be_port else None

    @property
    def ambiguity(self) -> str | None:
        """Say that the label may be in another channel than the one that is read, if it may."""
        if self._coded is None or not self._fitting:
            return None
        other, count = self._fitting.copy().most_common(1)[0]
        if count < max(_TELLING, 2 * self._fitting[self._coded]):
            return None
        return (
            f"the markers of {self._stream.name!r} have the channels {listing(self._names)}. The "
            f"label is read from {self._names[self._coded]!r}, but {self._names[other]!r} fits the "
            "conditions more often. Name the right one as `markers.column`"
        )

    @property
    def warning(self) -> str | None:
        if self._port:
            return describe_falls([self._port.trigger])
        if not self._column or self._named is not None or self._has_json:
            return None
        if len(self._names) == 1 or not self._has_read:
            return None
        return (
            f"`markers.column` is {self._column!r}, but the markers of {self._stream.name!r} have "
            f"the channels {listing(self._names)}"
        )

    def read(self, values: Any, stamps: Array) -> list[Marker]:
        """Return the markers among samples, (time, channels), stamped in seconds."""
        if not self._port:
            return self._read_each(values, stamps)
        codes = np.reshape(values, (-1, 1))
        events, rows = self._port.read(codes[:, 0], stamps)
        markers = [Marker(time, label, {}, self._stream.name) for time, label in events]
        markers += self._read_each(codes[rows], stamps[rows])
        return sorted(markers, key=lambda marker: marker.time)

    def _read_each(self, values: Iterable[Any], stamps: Array) -> list[Marker]:
        markers = []
        for row, time in zip(values, stamps.tolist(), strict=False):
            label, fields = self._read_sample([marker_label(value) for value in row])
            since = time - self._last[0]
            is_next_sample = self._port is not None and since < 1.5 / self._stream.rate
            is_held = is_next_sample or (self._rests and since < self._held)
            held = is_held and label == self._last[1]
            if label is None:
                self._rests = self._held > 0
            elif not held:
                markers.append(Marker(time, label, fields, self._stream.name))
            self._last = time, label
        return markers

    def _read_sample(self, texts: list[str]) -> tuple[str | None, Fields]:
        active = [place for place, text in enumerate(texts) if text not in self._idle]
        if not active:
            return None, {}
        hot = [self._names[place] for place in active] if self._stream.numeric else []
        if is_one_hot(self._stream):
            return next((name for name in hot if self._match(name) is not None), hot[0]), {}

        places = self._candidates(texts, active) if self._named is None else [self._named]
        readings = [(place, *label_and_fields(texts[place], self._column)) for place in places]
        of_use = (reading for reading in readings if self._match(reading[1]) is not None)
        place, label, fields = next(of_use, readings[0])
        self._has_json |= bool(fields)
        self._has_read = True
        self._is_worded |= self._match(label) is not None and not _NUMBER.fullmatch(label)
        if self._stream.rate and label in self._idle:
            return None, {}
        if self._named is None and self._match(label) is None:
            label = next((name for name in hot if self._match(name) is not None), label)

        others = {name: self._value(text) for name, text in zip(self._names, texts, strict=True)}
        del others[self._names[place]]
        return label, others | fields

    def _candidates(self, texts: list[str], active: list[int]) -> list[int]:
        """Return the channels that may hold the label."""
        if len(texts) == 1:
            return active
        words = [place for place in active if not _NUMBER.fullmatch(texts[place])]
        if words and self._is_worded:
            return words
        codes = [
            place
            for place in active
            if texts[place].lstrip("-").isdigit() and not _COUNTER.fullmatch(self._names[place])
        ]
        if self._coded is None and len(codes) > 1:
            self._coded = codes[0]
        self._fitting.update(place for place in codes if self._match(texts[place]) is not None)
        first_code = codes[:1] if self._coded is None else [self._coded]
        return sorted({*words, *first_code}) or active[:1]

    def _value(self, text: str) -> object:
        if not self._stream.numeric:
            return text
        if text.lstrip("-").isdigit():
            return int(text)
        return float(text) if math.isfinite(float(text)) else None


def with_stream_markers(
    recording: Recording, by_sender: Sequence[list[Marker]], readers: Iterable[MarkerReader]
) -> Recording:
    """Give a recording the markers of its streams. An event that two of them report counts once."""
    notes = list(recording.notes)
    for reader in readers:
        if reader.ambiguity:
            raise UserError(f"In {recording.name}, {reader.ambiguity}.")
        notes += filter(None, [reader.warning])
    reported = [[marker[:2] for marker in markers] for markers in by_sender]
    events = merge_sources(reported, recording.rate)
    if copies := sum(map(len, reported)) - len(events):
        notes.append(f"{copies} markers repeat those of another stream, and count once")
    every = [marker for markers in reversed(by_sender) for marker in markers]
    return replace(
        recording,
        markers=events,
        columns={marker[:2]: marker.fields for marker in every if marker.fields},
        sources={marker[:2]: marker.source for marker in every},
        notes=notes,
    )


def _place_of(column: str | None, names: list[str]) -> int | None:
    """Return the channel that has this name, in any letter case, or else this index."""
    if column is None:
        return None
    folded = [name.casefold() for name in names]
    if column.casefold() in folded:
        return folded.index(column.casefold())
    return int(column) if column.isdecimal() and int(column) < len(names) else None
