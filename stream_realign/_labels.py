"""Marker values as text, so that `2`, `2.0`, `"2"` and `b"2"` are one label."""

import re
import unicodedata
from numbers import Integral, Real

_WHOLE_DECIMAL = re.compile(r"(-?\d+)\.0*")


def marker_label(value: object) -> str:
    """Return the label of a marker value. Leading zeros are kept: `010` is not `10`."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("cp1252", errors="backslashreplace")  # type: ignore[union-attr]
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
