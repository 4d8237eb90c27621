"""A MATLAB variable that lists events, each by its sample or its time."""

import re
from typing import Any

import numpy as np

from stream_realign._adapters.streams import SECONDS_PER
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign.config import Markers

_KIND = r"(events?|trig(gers?)?|markers?|stim(ulus)?)"
_EVENTS = re.compile(
    rf"({_KIND}(_?(samples?|idx|ind(ex|ices)|pos(itions?)?|latenc(y|ies)|onsets?|times?))?"
    r"|onsets?|latenc(y|ies))(_m?s)?",
    re.I,
)
_LABELS = re.compile(rf"({_KIND}_?)?(codes?|types?|labels?|values?|ids?)", re.I)
_COLUMNS = 3  # at most


def event_list(arrays: dict[str, Array], count: int) -> str | None:
    """Return the variable that most surely lists the events in so many samples."""
    fitting = [
        name
        for name, table in arrays.items()
        if _EVENTS.fullmatch(name) and 1 < table.size < count and min(table.shape) <= _COLUMNS
    ]
    return min(fitting, key=lambda name: not re.match("(?i)event|trig|mark", name), default=None)


def read_list(
    loaded: dict[str, Any], name: str, markers: Markers, rate: float, count: int
) -> tuple[list[tuple[float, str]], list[str]]:
    """Return the (time, label) of each event, and a note on how the list was understood."""
    table = np.asarray(loaded[name])
    if table.dtype.kind not in "fiu" or table.ndim != 2 or not 0 < min(table.shape) <= _COLUMNS:
        raise UserError(
            f"The variable {name!r} is no list of events. Give it a row of numbers for each, with "
            "its sample and its code."
        )
    table = table.astype(float)
    if not np.isfinite(table).all():
        raise UserError(f"The events in {name!r} have missing numbers. Fill them in.")
    # The places are the first series that reaches about as far as any.
    across = max(table.shape) <= _COLUMNS and (table.max(axis=1) < table.max() / 10).any()
    table = table.T if table.shape[1] > _COLUMNS or len(table) == 1 or across else table
    column = int(np.argmax(table.max(axis=0) >= table.max() / 2))
    times, unit = _times(table[:, column], name, markers, rate, count)
    labels, source = _labels(loaded, name, np.delete(table, column, axis=1))
    note = (
        f"markers are taken from {name!r}, as {unit}, and {source}. `markers.column` names another "
        "variable, and `markers.time_unit` another unit"
    )
    return sorted(zip(times.tolist(), labels, strict=True), key=lambda event: event[0]), [note]


def _times(
    places: Array, name: str, markers: Markers, rate: float, count: int
) -> tuple[Array, str]:
    unit = "ms" if markers.time_unit == "s" and name.lower().endswith("_ms") else markers.time_unit
    if unit != "s" or places.max() <= count / rate:
        return places * SECONDS_PER[unit], f"times in {unit}"
    first = int(places.min() > 0)
    return (places - first) / rate, f"sample numbers from {first}"


def _labels(loaded: dict[str, Any], name: str, others: Array) -> tuple[list[str], str]:
    """Take them from their own variable, or else the first of the `others` with codes."""
    lists = {n: texts_of(v) for n, v in loaded.items() if n != name and _LABELS.fullmatch(n)}
    for source, labels in lists.items():
        if len(labels) == len(others):
            return labels, f"labelled by {source!r}"
    codes = [values for values in others.T if not (values % 1).any() and values.any()]
    if codes := [values for values in codes if len(set(values)) < max(len(values), 10)]:
        return texts_of(codes[0]), "labelled by its own codes"
    if wrong := [n for n in lists if not re.fullmatch("(?i)labels?", n)]:  # those may be channels'
        raise UserError(
            f"{name!r} has {len(others)} events, but {wrong[0]!r} has {len(lists[wrong[0]])} "
            "labels. Give each event one."
        )
    return ["1"] * len(others), "all labelled '1'"


def texts_of(value: Any) -> list[str]:
    """Return the labels in a cell array, in the rows of a matrix of characters, or in a vector."""
    is_vector = np.size(value) == max(np.shape(value), default=0)
    cells = [np.ravel(cell) for cell in np.ravel(value)] if is_vector else []
    return [marker_label(cell[0]).strip() if cell.size == 1 else "" for cell in cells]
