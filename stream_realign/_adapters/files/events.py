"""A file's events: its annotations, or a table with a column of onsets such as events.tsv."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.table import is_number, open_table
from stream_realign._adapters.streams import Match
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._validation import listing

_SECONDS = r"([ _]*[(\[]?(s|sec|seconds)[)\]]?)?"
_ONSET = rf"onset{_SECONDS}|time \(s\)"  # the second is OpenViBE's, as is `identifier`
_LABELS = (
    r"trial[ _-]?type",
    "value",
    "marker",
    "label",
    "event",
    "description",
    "type",
    "identifier",
)
_NO_LABEL = "n/a"
Annotation = tuple[float, float, str]  # the onset and the duration in seconds, and the label

# As MNE, EEGLAB and BrainVision name a place at which the signal was cut or paused.
_JOIN = re.compile(r"((bad|edge)[ _])?boundary|new segment(/.*)?", re.IGNORECASE)
EEGLAB_JOIN = "-99"  # in a file whose events are numbers
_BAD = re.compile(r"bad(\b|_)", re.IGNORECASE)


def split_annotations(
    annotations: Iterable[Annotation], match: Match
) -> tuple[list[tuple[float, str]], list[tuple[float, float, str]]]:
    """Return the markers and the bad spans. A label that a condition asks for is always a marker.

    The duration of a join is that of the signal that was cut out, so its span has no length.
    """
    markers, spans = [], []
    anything = match("")  # the condition of `*`, which asks for no label in particular
    for onset, duration, label in annotations:
        duration = duration if math.isfinite(duration) and duration > 0 else 0.0
        join = _JOIN.fullmatch(label)
        bad = _BAD.match(label) or (duration and label.casefold().startswith("bad"))
        if not (join or bad) or match(label) not in (None, anything):
            markers.append((onset, label))
        elif join:
            spans.append((onset, onset, "the window reaches across a break in the recording"))
        else:
            spans.append((onset, onset + duration, f"the window reaches into {label[:60]!r}"))
    return sorted(markers, key=lambda marker: marker[0]), list(dict.fromkeys(spans))


def read_events(
    path: Path, column: str | None
) -> tuple[list[Annotation], list[dict[str, str]], list[str]]:
    """Return the events, timed from the first sample, each one's other cells, and any warnings."""
    with open_table(path, _ONSET) as table:
        rows = list(table.rows)
    onset = table.find(f"onset{_SECONDS}")
    onset = table.find(_ONSET) if onset is None else onset
    names = [re.escape(column)] if column else _LABELS
    found = [index for index in map(table.find, names) if index is not None]
    if onset is None or not found:
        missing = "onset" if onset is None else column or "trial_type"
        raise UserError(
            f"{path} has no column {missing!r}; its columns are {listing(table.header)}. It needs "
            "`onset`, in seconds, and a column of labels, which `markers.column` can name."
        )
    readings = {c: [_label(cells[c], table.decimal) for _, cells in rows] for c in found}
    labelled = next((c for c in found if set(readings[c]) != {_NO_LABEL}), found[0])
    labels = readings[labelled]
    duration = table.find(f"duration{_SECONDS}")
    others = [
        (c, name) for c, name in enumerate(table.header) if c not in (onset, duration, labelled)
    ]
    events, columns, notes = [], [], table.notes
    for row, time, label in zip(rows, table.numbers(rows, [onset]).ravel(), labels, strict=True):
        if not np.isfinite(time):
            notes.append(f"{path.name}, line {row[0]}: the event has no onset and is left out")
            continue
        cells = {name: _plain(row[1][c], table.decimal) for c, name in others if name}
        columns.append({name: cell for name, cell in cells.items() if cell != _NO_LABEL})
        if duration is not None and label.casefold().startswith("bad"):
            events.append((float(time), table.numbers([row], [duration]).item(), label))
        else:  # only a bad span's duration is used
            events.append((float(time), 0.0, label))
    return events, columns, notes[:20]


def _label(cell: str, decimal: str) -> str:
    return marker_label(_plain(cell, decimal))


def _plain(cell: str, decimal: str) -> str:
    """`na`, `null` and `none` are text like any other: a syllable, or a kind of trial."""
    text = (cell.replace(decimal, ".") if is_number(cell) else cell).rstrip("\0").strip()
    return _NO_LABEL if text.casefold() in ("", "n/a", "#n/a") else text
