"""What is subtracted from each channel: the common average, the median, or the next contact."""

import re
from collections.abc import Sequence

import numpy as np

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._validation import listing

_FEWEST_FOR_AUTO = 8
_CONTACT = re.compile(r"(.*\D|)(\d{1,9})(\D*)", re.DOTALL)  # the last number in a name
_AROUND = re.compile(r"^(POL|S?EEG|ECoG)[ _]|[-_ ]REF\d?$| ", re.IGNORECASE)


def initial(setting: str, channels: int) -> str:
    """Return the reference that a session starts with."""
    if setting == "auto":
        return "average" if channels >= _FEWEST_FOR_AUTO else "none"
    if setting == "median" and channels < 3:
        raise UserError(
            f"onsets.reference is `median`, which needs 3 channels or more, but the signal has "
            f"{channels}. Use `none`."
        )
    return "none" if setting == "average" and channels < 2 else setting


def neighbours(names: Sequence[str]) -> Array:
    """Return the index of the next contact on each channel's shaft, or -1 if it has none.

    Contacts are on one shaft if their names differ only in the last number, as in LH01 and LH02.
    What a clinical export puts around a contact's name does not count.
    """
    parts = [_CONTACT.fullmatch(_AROUND.sub("", name).casefold()) for name in names]
    contacts = {(m[1], int(m[2]), m[3]): c for c, m in enumerate(parts) if m}
    found = np.array([contacts.get((m[1], int(m[2]) + 1, m[3]), -1) if m else -1 for m in parts])
    if (found < 0).all():
        raise UserError(
            "onsets.reference is `bipolar`, but no two channels are neighbours on a shaft, such as "
            f"A1 and A2. The channels are {listing(names)}. Name each by its shaft and contact "
            "number, or choose another reference."
        )
    return found


def describe_unpaired(names: Sequence[str], neighbours: Array) -> str | None:
    """Name the contacts that a bipolar reference leaves out."""
    paired = {*np.flatnonzero(neighbours >= 0).tolist(), *neighbours.tolist()}
    if not (alone := [name for place, name in enumerate(names) if place not in paired]):
        return None
    return (
        f"the bipolar reference has no partner for {listing(alone)}, so no onsets are found there. "
        "Partners have the same name, and numbers that follow each other"
    )


def of(rows: Array, kind: str, members: Array, neighbours: Array) -> Array:
    """Return what to subtract from (time, channels), in which dead channels are NaN.

    Only `members` enter an average or a median. A contact without a neighbour gets NaN.
    """
    if kind == "bipolar":
        return np.where(neighbours >= 0, rows[:, neighbours], np.nan)
    if kind == "none":
        return np.zeros((len(rows), 1), rows.dtype)
    rows = np.where(members > 0, rows, np.nan)
    count = np.count_nonzero(~np.isnan(rows), axis=1)[:, None]
    if kind == "average":
        return np.where(count > 1, np.nansum(rows, axis=1, keepdims=True) / np.maximum(count, 1), 0)
    rows.sort(axis=1)
    each = np.arange(len(rows))[:, None]
    return np.where(count > 2, (rows[each, (count - 1) // 2] + rows[each, count // 2]) / 2, 0)
