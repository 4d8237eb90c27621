"""Marker values as text, so that `2`, `2.0`, `"2"` and `b"2"` are one label. JSON has fields."""

import json
import re
import unicodedata
from numbers import Integral, Real
from typing import Any

import msgspec

from stream_realign._text import decoded

Fields = dict[str, Any]  # what a marker says beside its label
_WHOLE_DECIMAL = re.compile(r"(-?\d+)\.0*")


def marker_label(value: object) -> str:
    """Return the label of a marker value. Leading zeros are kept: `010` is not `10`."""
    if isinstance(value, bytes):
        value = decoded(value)
    if isinstance(value, Integral):
        return str(int(value))
    if isinstance(value, Real) and float(value).is_integer():
        return str(int(float(value)))
    text = str(value).rstrip("\0").strip()
    whole = _WHOLE_DECIMAL.fullmatch(text)
    return whole[1] if whole else text


def composed(label: str) -> str:
    """Return a label as it is compared: with each accented letter as one character.

    File names from macOS often use two. A label is published as it was sent.
    """
    return unicodedata.normalize("NFC", label)


def json_fields(label: str) -> Fields:
    """Return the fields of a marker that is a JSON object. Any other has none."""
    if not label.startswith("{"):
        return {}
    try:
        # Python's programs write NaN, which only `json` reads. A message must be able to hold them.
        return dict(msgspec.json.decode(msgspec.json.encode(json.loads(label))))
    except (ValueError, RecursionError):
        return {}


def label_and_fields(value: object, column: str | None) -> tuple[str, Fields]:
    """Return a marker's label and its other fields. Without that `column`, all of it is the label.

    A dot in `column` leads into a nested object.
    """
    whole = marker_label(value)
    fields = json_fields(whole)
    if not (column and fields):
        return whole, fields
    if column in fields:
        return as_label(fields.pop(column)), fields
    found: Any = fields
    for name in column.split("."):
        if not isinstance(found, dict) or name not in found:
            return whole, fields
        found = found[name]
    return as_label(found), fields


def spellings(label: str) -> list[str]:
    """Return a label as it was sent, and if it is JSON also with and without spaces."""
    if not (fields := json_fields(label)):
        return [label]
    spacings = (",", ":"), (", ", ": ")
    return [label, *(json.dumps(fields, ensure_ascii=False, separators=s) for s in spacings)]


def as_label(value: object) -> str:
    """Return the value of a field as a config would list it."""
    return marker_label(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
