"""Markers from a BIDS events.tsv, or any table with a column of onsets."""

import re
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.table import MISSING, is_number, open_table
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._validation import listing

_LABELS = (r"trial[ _-]?type", "value", "marker", "label", "event", "description", "type")


def bids_events_beside(recording: Path) -> Path | None:
    """Return the events file that BIDS names for a recording, if there is one."""
    stem = re.sub(r"_(i?eeg|meg)$", "", recording.stem)
    events = recording.with_name(f"{stem}_events.tsv")
    return events if events.is_file() else None


def read_events(path: Path, column: str | None) -> tuple[list[tuple[float, str]], list[str]]:
    """Return (seconds from the first sample, label) in order of time, and any warnings."""
    with open_table(path) as table:
        rows = list(table.rows)
    onset = table.find(r"onset([ _]*[(\[]?(s|sec|seconds)[)\]]?)?")
    found = [table.find(name) for name in ([re.escape(column)] if column else _LABELS)]
    label = next((index for index in found if index is not None), None)
    if onset is None or label is None:
        missing = "onset" if onset is None else column or "trial_type"
        raise UserError(
            f"{path} has no column {missing!r}; its columns are {listing(table.header)}. It needs "
            "`onset`, in seconds, and a column of labels, which `markers.column` can name."
        )
    events, notes = [], table.notes
    for (line, cells), time in zip(rows, table.numbers(rows, [onset]).ravel(), strict=True):
        text = cells[label].replace(table.decimal, ".") if is_number(cells[label]) else cells[label]
        if np.isfinite(time):
            events.append(
                (float(time), "n/a" if text.strip() in MISSING - {"none"} else marker_label(text))
            )
        else:
            notes.append(f"{path.name}, line {line}: the event has no onset and is left out")
    return sorted(events, key=lambda event: event[0]), notes[:20]
