"""What a BIDS folder says of a recording's channels: their types, status and positions."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stream_realign._adapters.files.bids import entities, sidecars
from stream_realign._adapters.files.table import MISSING, open_table
from stream_realign._adapters.files.text import open_text
from stream_realign._adapters.stream_header import in_metres
from stream_realign._arrays import Array
from stream_realign._channels import Channel, Position
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._validation import listing

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_NOSE_FIRST = (
    "CTF",
    "EEGLAB",
    "EEGLAB-HJ",
    "4DBti",
    "KitYokogawa",
)  # x to the front, y to the left


def with_bids_channels(recording: Recording, path: Path) -> Recording:
    """Add what the `channels.tsv` and `electrodes.tsv` that apply to the file at `path` say."""
    details = {channel.name: channel for channel in recording.described}
    spelled = {name.casefold(): name for name in details} | {name: name for name in details}
    notes = []
    for table in sidecars(path, "channels.tsv")[:1]:
        unknown = []
        for listed, kind, status in _columns(table):
            if name := spelled.get(listed) or spelled.get(listed.casefold()):
                details[name] = _with_status(details[name], kind, status)
            else:
                unknown.append(listed)
        if unknown:
            notes.append(f"{table.name} lists channels that the signal lacks: {listing(unknown)}")
    for table in sidecars(path, "electrodes.tsv")[:1]:
        try:
            positions = _positions(table)
        except UserError as error:  # no estimate depends on them
            notes.append(f"the positions in {table.name} are not used: {error}")
            continue
        for listed, position in positions.items():
            if position and (name := spelled.get(listed) or spelled.get(listed.casefold())):
                details[name] = replace(details[name], position=position)
    return replace(recording, details=details, notes=recording.notes + notes)


def _with_status(channel: Channel, kind: str, status: str) -> Channel:
    kind = channel.type if kind.casefold() in MISSING else kind
    return replace(channel, type=kind, bad=channel.bad or status.casefold() == "bad")


def _text(cell: str) -> str:
    return cell.rstrip("\0").strip()


def _columns(path: Path) -> list[list[str]]:
    """Return each channel's name, type and status. The `µ` of a unit is often in a code page."""
    with open_table(path, "name", strict=False) as table:
        columns = [table.find(name) for name in ("name", "type", "status")]
        return [["" if c is None else _text(cells[c]) for c in columns] for _, cells in table.rows]


def _positions(path: Path) -> dict[str, Position | None]:
    with open_table(path, "name", strict=False) as table:
        rows = list(table.rows)
    columns = [c for c in map(table.find, ("name", "x", "y", "z")) if c is not None]
    if len(columns) < 4 or not rows:
        return {}
    system = _coordinate_system(path)
    settings = {
        key.partition("Coordinate")[2]: str(value) for key, value in system.items() if "EEG" in key
    }
    if settings.get("Units") == "pixels":
        return {}
    scale = _METRES.get(settings.get("Units", ""), 0.0)
    xyz = np.array(
        [at or [np.nan] * 3 for at in in_metres(table.numbers(rows, columns[1:]), scale)]
    )
    if system.get("AnatomicalLandmarkCoordinateSystem") == settings.get("System") and (
        (landmarks := _landmarks(system)) is not None
    ):
        xyz = _in_head_frame(xyz, *landmarks)
    elif settings.get("System") in _NOSE_FIRST:
        xyz = xyz[:, [1, 0, 2]] * [-1, 1, 1]
    names = [_text(cells[columns[0]]) for _, cells in rows]
    return dict(zip(names, in_metres(xyz, 1.0), strict=True))


def _coordinate_system(electrodes: Path) -> dict[str, Any]:
    space = entities(electrodes).get("space")
    for path in sidecars(electrodes, "coordsystem.json"):
        if entities(path).get("space") == space:
            try:
                with open_text(path) as file:
                    return dict(json.load(file))
            except (TypeError, ValueError) as error:
                raise UserError(
                    f"{path} is not a JSON object ({error}). Mend or remove it."
                ) from None
    return {}


def _landmarks(system: dict[str, Any]) -> Array | None:
    """Return the nasion and the points before the left and right ears, in metres."""
    try:
        points = {k.upper(): v for k, v in system["AnatomicalLandmarkCoordinates"].items()}
        scale = _METRES[system["AnatomicalLandmarkCoordinateUnits"]]
        return scale * np.array([points[name] for name in ("NAS", "LPA", "RPA")], float).reshape(
            3, 3
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def _in_head_frame(xyz: Array, nasion: Array, left: Array, right: Array) -> Array:
    from mne.transforms import apply_trans, get_ras_to_neuromag_trans

    with np.errstate(all="ignore"):
        return apply_trans(get_ras_to_neuromag_trans(nasion, left, right), xyz)
