"""From marker labels to conditions, with each event counted once."""

import bisect
import heapq
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from msgspec.structs import asdict

from stream_realign._commands import Verb
from stream_realign._errors import UserError
from stream_realign._labels import composed, json_fields, marker_label, spellings
from stream_realign._validation import listing, suggestion
from stream_realign.config import Config, Markers

_SAME_EVENT = 0.02  # seconds by which two sources may disagree on an event's time
_REMEMBERED = 10_000  # events among which a copy is looked for
_FRAME = 0.025  # seconds: one and a half frames at 60 Hz
_THREE_FRAMES = 0.058  # seconds, with half a frame to spare
_MOSTLY = 4  # repeats, to each stimulus that was marked once
_LONG_WINDOW = 0.15  # seconds, with its shifts


class Conditions:
    """Matches labels whole. A literal wins over a pattern, an earlier pattern over a later."""

    def __init__(self, conditions: Mapping[str, list[str]]) -> None:
        self._conditions = conditions
        self._literal: dict[str, str] = {}
        self._patterns: list[tuple[re.Pattern[str], str, str]] = []  # with the name and the text
        for name, entries in conditions.items():
            if not entries:
                raise UserError(f"conditions.{name} lists no marker. Give it at least one label.")
            labels = [composed(marker_label(entry)) for entry in entries]
            for label in (spelled for each in labels for spelled in spellings(each)):
                if (other := self._literal.setdefault(label, name)) != name:
                    raise UserError(
                        f"The marker {label!r} is listed under both {other!r} and {name!r}. "
                        "A marker makes one trial, so keep it in one condition."
                    )
                if "*" in label or "?" in label:
                    escaped = re.escape(label).replace(r"\*", ".*").replace(r"\?", ".")
                    self._patterns.append((re.compile(escaped, re.DOTALL), name, label))

    def match(self, label: str) -> str | None:
        """Return the label's condition, if it has one."""
        if (listed := self.literal(label)) is not None:
            return listed
        texts = spellings(composed(label))
        fitting = (
            name for pattern, name, _ in self._patterns if any(map(pattern.fullmatch, texts))
        )
        return next(fitting, None)

    def literal(self, label: str) -> str | None:
        """Return the condition that names the label in full, if there is one."""
        named = (self._literal.get(text) for text in spellings(composed(label)))
        return next((name for name in named if name is not None), None)

    def describe_hidden(self, labels: Collection[str]) -> str | None:
        """Say which condition gets none of these labels because another takes those that fit it."""
        labels = list(map(composed, labels))
        matched = {self.match(label) for label in labels}
        for pattern, name, text in self._patterns:
            if name not in matched and (label := next(filter(pattern.fullmatch, labels), None)):
                taker = self.match(label)
                if label in self._literal:
                    return f"The condition {name!r} gets no trial, since {taker!r} lists {label!r}."
                first = next(entry for each, _, entry in self._patterns if each.fullmatch(label))
                return (
                    f"The condition {name!r} gets no trial: the earlier pattern {first!r} of "
                    f"{taker!r} also fits {label!r}, and takes it from {text!r}. Put {name!r} "
                    "first under `conditions`, or make that pattern narrower."
                )
        return None

    def describe_other_case(self, unmatched: Mapping[str, int]) -> str | None:
        """Name the labels that make no trial only because of their letter case."""
        listed = {label.casefold() for label in self._literal}
        if not (near := [label for label in unmatched if composed(label).casefold() in listed]):
            return None
        return (
            f"{sum(unmatched[label] for label in near)} markers make no trial, since "
            f"{listing(near)} is in another letter case than `conditions` has it. If they are "
            "trials, list that spelling too"
        )

    def describe_unmatched(self, labels: Iterable[str]) -> str | None:
        """Say which conditions match none of these labels, and what there is instead."""
        counts = Counter(labels)
        matched = {self.match(label) for label in counts}
        missing = [name for name in self._conditions if name not in matched]
        if not missing:
            return None
        wanted = self._conditions[missing[0]]
        if hidden := self.describe_hidden(counts):
            return hidden
        there = f"The markers there are: {listing(label for label, _ in counts.most_common())}."
        fields = dict.fromkeys(name for label in counts for name in json_fields(label))
        if fields and matched == {None}:
            there = (
                f"The markers are JSON, with the fields {listing(fields)}. Name the one that holds "
                "the label as `markers.column`."
            )
        return (
            f"No marker matches the condition {listing(missing)}, which looks for "
            f"{listing(wanted)}.{suggestion(wanted[0], counts)} {there}"
        )


def matcher(config: Config) -> Callable[[str], str | None]:
    """Return a function from a label to its condition, to "" if it is only scored, or to None.

    A response, a command or a block's start makes a trial only if a condition names it in full.
    """
    conditions, responds = Conditions(config.conditions), is_response(config.markers)
    commands = commands_of(config.markers)
    labels = config.classify.unknown if config.classify else []
    unknown = Conditions({"": labels} if labels else {})

    def match(label: str) -> str | None:
        if responds(label) or commands(label):
            return conditions.literal(label)
        return conditions.match(label) or unknown.match(label)

    return match


def is_response(markers: Markers) -> Callable[[str], bool]:
    """Return a function that tells the labels of the participant's responses."""
    responses = Conditions({"response": markers.response} if markers.response else {})
    return lambda label: bool(responses.match(label))


def commands_of(markers: Markers) -> Callable[[str], list[Verb]]:
    """Return a function from a label to the commands that it gives."""
    entries: dict[Any, list[str]] = {"block": markers.block} | asdict(markers.control)
    given = {verb: Conditions({verb: labels}) for verb, labels in entries.items() if labels}
    return lambda label: [verb for verb, labels in given.items() if labels.match(label)]


class Duplicates:
    """Recognises an event that another source has already reported.

    An event has at most one marker from each source, so a source's own markers never merge.
    """

    def __init__(self, rate: float, remembered: int | None = _REMEMBERED) -> None:
        self.count = 0
        self._remembered = remembered
        self._tolerance = max(_SAME_EVENT, 1.5 / rate)
        self._events: dict[int, tuple[str, float]] = {}  # in order of arrival
        self._by_label: dict[str, list[tuple[float, int, set[Hashable]]]] = {}  # in order of time
        self._serial = 0

    def is_copy(self, label: str, time: float, source: Hashable) -> bool:
        """Take a marker, and return whether its event is already known."""
        if not math.isfinite(time):
            return False
        label = composed(label)
        events = self._by_label.setdefault(label, [])
        low = bisect.bisect_left(events, (time - self._tolerance,))
        near = events[low : bisect.bisect_left(events, (time + self._tolerance,))]
        if others := [event for event in near if source not in event[2]]:
            min(others, key=lambda event: abs(event[0] - time))[2].add(source)
            self.count += 1
            return True
        self._serial += 1
        bisect.insort(events, (time, self._serial, {source}))
        self._events[self._serial] = label, time
        if self._remembered and (oldest := self._events.pop(self._serial - self._remembered, None)):
            events = self._by_label[oldest[0]]
            del events[bisect.bisect_left(events, (oldest[1],))]
            if not events:
                del self._by_label[oldest[0]]
        return False


@dataclass
class _Stimuli:
    """How one label has been marked so far."""

    last: float = -math.inf
    in_a_row: int = 0  # markers of the last stimulus
    once: int = 0  # earlier stimuli that had one marker
    repeats: int = 0  # markers that followed another at once
    is_on_a_frame: bool = False  # whether the last one did


class Repeats:
    """Recognises a stimulus that is marked again on each frame of the screen.

    A program that does so does it every time. Where a label mostly comes alone, two that come close
    together are two stimuli.
    """

    def __init__(self, within: float | None, window: float) -> None:
        """In a short `window`, stimuli may really follow each other as fast as frames do."""
        self.count = 0
        self._is_given = within is not None
        self._within = _FRAME * (window >= _LONG_WINDOW) if within is None else within
        self._labels: dict[str, _Stimuli] = {}

    def is_repeat(self, label: str, time: float) -> bool:
        stimuli = self._labels.pop(label, _Stimuli())
        self._labels[label] = stimuli
        if len(self._labels) > _REMEMBERED:
            del self._labels[next(iter(self._labels))]
        is_by_frame = not self._is_given and stimuli.repeats >= _MOSTLY * stimuli.once
        since = abs(time - stimuli.last)
        follows = since < (_THREE_FRAMES if is_by_frame and stimuli.is_on_a_frame else self._within)
        stimuli.last = time
        stimuli.is_on_a_frame = since < self._within
        stimuli.repeats += stimuli.is_on_a_frame
        if not follows:
            stimuli.once += stimuli.in_a_row == 1
            stimuli.in_a_row = 1
            return False
        stimuli.in_a_row += 1
        self.count += is_by_frame
        return is_by_frame or self._is_given

    def warning(self) -> str | None:
        if not self.count:
            return None
        return (
            f"{self.count} markers repeat the one just before, as on each frame of a screen, and "
            "make no trial. If each is a stimulus of its own, set `markers.repeats_within: 0`"
        )


def merge_sources(
    sources: Iterable[Iterable[tuple[float, str]]], rate: float
) -> list[tuple[float, str]]:
    """Join lists of (time, label), each event once. An earlier list's time for an event is kept.

    Each list keeps its own order, which is not that of time if its clock was reset.
    """
    duplicates = Duplicates(rate, remembered=None)
    kept = [
        [(time, label) for time, label in markers if not duplicates.is_copy(label, time, source)]
        for source, markers in enumerate(sources)
    ]
    return list(heapq.merge(*kept, key=lambda marker: marker[0]))
