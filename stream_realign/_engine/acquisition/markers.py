"""From marker labels to conditions, and from a trigger channel to labels."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._validation import listing, suggestion


class Conditions:
    """Matches labels whole. A literal wins over a pattern, an earlier pattern over a later."""

    def __init__(self, conditions: Mapping[str, list[str]]) -> None:
        self._conditions = conditions
        self._literal: dict[str, str] = {}
        self._patterns: list[tuple[re.Pattern[str], str]] = []
        for name, entries in conditions.items():
            if not entries:
                raise UserError(f"conditions.{name} lists no marker. Give it at least one label.")
            for label in map(marker_label, entries):
                if (other := self._literal.setdefault(label, name)) != name:
                    raise UserError(
                        f"The marker {label!r} is listed under both {other!r} and {name!r}. "
                        "A marker makes one trial, so keep it in one condition."
                    )
                if "*" in label or "?" in label:
                    escaped = re.escape(label).replace(r"\*", ".*").replace(r"\?", ".")
                    self._patterns.append((re.compile(escaped, re.DOTALL), name))

    def match(self, label: str) -> str | None:
        """Return the label's condition, if it has one."""
        if label in self._literal:
            return self._literal[label]
        return next((name for pattern, name in self._patterns if pattern.fullmatch(label)), None)

    def describe_unmatched(self, labels: Iterable[str]) -> str | None:
        """Say which conditions match none of these labels, and what there is instead."""
        counts = Counter(labels)
        matched = {self.match(label) for label in counts}
        missing = [name for name in self._conditions if name not in matched]
        if not missing:
            return None
        wanted = self._conditions[missing[0]]
        return (
            f"No marker matches the condition {listing(missing)}, which looks for "
            f"{listing(wanted)}.{suggestion(wanted[0], counts)} "
            f"The markers there are: {listing(label for label, _ in counts.most_common())}."
        )


class Trigger:
    """Finds the moments at which a trigger channel takes a new code.

    The level that the channel starts at is its idle level, until it is seen at 0. Idle bits that
    stay set during a pulse are not part of the code.
    """

    def __init__(self, mask: int | None) -> None:
        self._mask = -1 if mask is None else mask
        self._last: int | None = None
        self._idle = 0

    def edges(self, values: Array) -> list[tuple[int, str]]:
        """Return the index and label of each new code among the next values."""
        finite = np.flatnonzero(np.abs(values) < 2.0**62)
        codes = np.rint(values[finite]).astype(np.int64) & self._mask
        if not codes.size:
            return []
        if self._last is None:
            self._last = self._idle = int(codes[0])
        found = []
        for i in np.flatnonzero(np.diff(codes, prepend=self._last)):
            code = int(codes[i])
            if code == 0:
                self._idle = 0
            elif code != self._idle:
                label = code & ~self._idle if code & self._idle == self._idle else code
                found.append((int(finite[i]), str(label)))
        self._last = int(codes[-1])
        return found
