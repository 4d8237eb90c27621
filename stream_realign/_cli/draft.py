"""A first config for a recording or for the live streams."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from stream_realign._adapters.files.text import printable
from stream_realign._adapters.streams import SECONDS_PER, Description, matching, measured_rate
from stream_realign._arrays import Array
from stream_realign._labels import as_label, json_fields
from stream_realign._recording import Recording
from stream_realign._validation import listing
from stream_realign.config import Markers, Signal

SHOWN = 30  # marker labels
_WINDOW, _MAX_SHIFT = (0.1, 0.7), 0.2  # seconds
_UNIX = 1e9  # seconds
_BROADBAND_RATE = 355  # Hz: the least that holds the band
_ONSETS = """\
# For broadband onsets as well:
# onsets: {band: [70, 170], baseline: [-1.5, 0], task: [0, 1.5]}
"""
_KIND_OF_EVENT = re.compile("event|label|type|marker|cond|stim|code|name", re.IGNORECASE)
_NO_STIMULUS = re.compile(
    r"(?<![a-z])(start|begin|end|stop|offset|response|press|keypad|rt|status|comment|sync|n/a)"
    r"(?![a-z])",
    re.IGNORECASE,
)


@dataclass
class Draft:
    """What has been found out so far."""

    signal: Signal = field(default_factory=Signal)
    markers: Markers = field(default_factory=Markers)
    rate: float = 0.0
    labels: Counter[str] = field(default_factory=Counter)
    left_out: dict[str, str] = field(default_factory=dict)  # channels, each with the reason
    epoch: tuple[float, float] | None = None
    remarks: list[str] = field(default_factory=list)

    def choose_signal(self, streams: Sequence[Description]) -> Description | None:
        """Take the likeliest signal, and name it by as many keys as tell it from the others."""
        found = matching(streams, self.signal, "signal")
        if not found:
            return None
        found.sort(key=lambda s: (-s.channels * (s.rate or 1), s.name, s.source_id))
        chosen = found[0]
        self.signal = replace(self.signal, name=chosen.name, type=chosen.type or None)
        if len({stream.source_id for stream in matching(streams, self.signal, "signal")}) > 1:
            self.signal = replace(self.signal, source_id=chosen.source_id)
        others = [s for s in found if (s.name, s.source_id) != (chosen.name, chosen.source_id)]
        self.remarks += [f"The signal could also be this stream: {other}" for other in others]
        return chosen

    def time_signal(self, stamps: Array, rate: float) -> None:
        """Set the clock and the unit that the signal's own stamps show."""
        if len(stamps) > 1 and self.signal.time_unit == "s":
            measured, middle = measured_rate(stamps), np.median(stamps)
            for unit, seconds in SECONDS_PER.items():
                paced = 0.5 * rate < measured / seconds < 2 * rate
                if paced or (not rate and _UNIX < middle * seconds < 10 * _UNIX):
                    self.signal = replace(self.signal, time_unit=unit)
            if middle * SECONDS_PER[self.signal.time_unit] > _UNIX:
                self.signal = replace(self.signal, clock="unix")

    def take_triggers(self, names: Sequence[str]) -> None:
        """Take the markers from these trigger channels, if there are any."""
        if names:
            self.markers = replace(self.markers, channel=list(names) if names[1:] else names[0])

    def text(self) -> str:
        """Return the config as YAML, with comments on what to check."""
        exclude = list(dict.fromkeys([*self.signal.exclude, *self.left_out]))
        reasons = [
            f"Excluded, since {why}: {listing(n for n, w in self.left_out.items() if w == why)}"
            for why in dict.fromkeys(self.left_out.values())
        ]
        lines = [
            line
            for remark in self.remarks + reasons
            for line in textwrap.wrap(
                printable(remark), 100, initial_indent="# ", subsequent_indent="#   "
            )
        ]
        lines += _section("signal", replace(self.signal, exclude=exclude), Signal())
        lines += _section("markers", self.markers, Markers())
        lines.append(
            "conditions:  # a name, then the markers that make its trials; each has its own model"
        )
        lines += self._conditions()
        (low, high), shift = self._window()
        lines += [
            "align:",
            "  components:",
            "    response:",
            f"      window: [{low:g}, {high:g}]  # where it lies, in seconds after the marker",
            f"      max_shift: {shift:g}      # how far one trial may be early or late",
        ]
        return "\n".join([*lines, _ONSETS * (self.rate > _BROADBAND_RATE and not self.epoch)])

    def _conditions(self) -> list[str]:
        """Take the commonest label that may be a stimulus's, and list the others as comments."""
        common = self.labels.most_common(SHOWN)
        lines = [
            f"  # {_quoted(label[:60] or 'unlabelled')}: [{_quoted(label)}]  # "
            + (f"{count} markers" if count else "declared by its stream")
            for label, count in common
        ]
        if not common or (common[0][1] == 1 and len(self.labels) > SHOWN):
            return ['  stimulus: ["*"]  # every marker; put the labels that you want here', *lines]
        likely = (
            i
            for i, (label, count) in enumerate(common)
            if 10 * count >= common[0][1] and label and not _NO_STIMULUS.search(label)
        )
        return [lines.pop(next(likely, 0)).replace("# ", "", 1), *lines]

    def _window(self) -> tuple[tuple[float, float], float]:
        """Return a P3's window and shift, as far as the rate and the file's epochs allow."""
        (low, high), shift = _WINDOW, _MAX_SHIFT
        if 0 < self.rate * (high - low) < 6:
            return (0, min(20, round(6 / self.rate, 1))), min(5, round(2 / self.rate, 1))
        if self.epoch and (
            self.epoch[0] > low - shift - 0.02 or self.epoch[1] < high + shift + 0.02
        ):
            first, last = self.epoch[0] + 0.02, self.epoch[1] - 0.02
            shift = min(shift, (last - first) / 6)
            low, high = max(low, first + shift), min(high, last - shift)
            if high - low < 2 * shift:
                low, high = first + shift, last - shift
        return (round(low, 3), round(high, 3)), round(shift, 3)


def values_by_field(recording: Recording) -> dict[str, Counter[str]]:
    """Return how often each field of the markers has each value."""
    found: dict[str, Counter[str]] = {}
    for fields in recording.columns.values():
        for name, value in fields.items():
            found.setdefault(name, Counter())[as_label(value)] += 1
    return found


def likely_column(recording: Recording) -> str | None:
    """Return the field that seems to say what kind of event a marker is, if its label does not.

    It is one that most markers have, and that takes a few values again and again.
    """
    labels = Counter(label for _, label in recording.markers)
    count = len(recording.columns)

    def repeats(values: Counter[str]) -> bool:
        return 2 * values.total() > count and len(values) <= max(min(SHOWN, count // 3), 1)

    if repeats(labels) and not any(map(json_fields, labels)):
        return None
    kinds = {name: values for name, values in values_by_field(recording).items() if repeats(values)}

    def promise(name: str) -> tuple[bool, bool, bool]:
        is_text = not any(value.lstrip("-").isdigit() for value in kinds[name])
        return len(kinds[name]) > 1, bool(_KIND_OF_EVENT.search(name)), is_text

    return max(kinds, key=promise, default=None)


def _section(name: str, settings: Any, defaults: Any) -> list[str]:
    given = [
        f"{key}: {_quoted(value)}"
        for key, value in asdict(settings).items()
        if value != getattr(defaults, key)
    ]
    return [f"{name}: {{{', '.join(given)}}}"] if given else []


def _quoted(value: object) -> str:
    """Write a value as YAML. Text is always in quotes, with what cannot be printed escaped."""
    if isinstance(value, list):
        return f"[{', '.join(map(_quoted, value))}]"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)
