"""What a BIDS folder says of a recording's channels: their types, status and positions."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stream_realign._acquisition.channels.kinds import ELECTRODES, type_of, why_not_brain
from stream_realign._adapters.files.bids import entities, sidecars
from stream_realign._adapters.files.table import MISSING, open_table
from stream_realign._adapters.files.text import open_text
from stream_realign._adapters.stream_header import in_metres
from stream_realign._arrays import Array
from stream_realign._channels import Channel, Position, places_by_name, unit_name
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._validation import listing

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_NEAREST, _FARTHEST = 1e-3, 0.5  # metres from the origin, between which a head's electrodes lie
_NOSE_FIRST = ("ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa")  # x to the front, y left


def with_bids_channels(recording: Recording, path: Path) -> Recording:
    """Add what the `channels.tsv` and `electrodes.tsv` that apply to the file at `path` say."""
    details = {channel.name: channel for channel in recording.described}
    notes = []
    for table in sidecars(path, "channels.tsv")[:1]:
        notes += _add_statuses(details, table)
    for table in sidecars(path, "electrodes.tsv"):  # one for each coordinate system
        try:
            notes += _add_positions(details, table)
            break
        except UserError as error:  # no estimate depends on them
            notes.append(f"the positions in {table.name} are not used: {error}")
    return replace(recording, details=details, notes=recording.notes + notes)


def _add_statuses(details: dict[str, Channel], path: Path) -> list[str]:
    """Give the channels their types and status, and return what the user should know."""
    with open_table(path, "name") as table:
        rows = [[_text(cell) for cell in cells] for _, cells in table.rows]
    named, *columns = (table.find(name) for name in ("name", "type", "status", "units"))
    if named is None:
        return [f"{path.name} has no column 'name', so its types and bad channels are not used"]
    notes, names, doubtful = table.notes, _as_in_signal([row[named] for row in rows], details), []
    for name, row in zip(names, rows, strict=True):
        if name in details:
            kind, status, unit = ("" if column is None else row[column] for column in columns)
            details[name] = _with_row(details[name], kind, status, unit)
            misplaced = "bad" in (cell.casefold() for cell in row[:named] + row[named + 1 :])
            if not details[name].bad and (misplaced or status.casefold() not in {"good", *MISSING}):
                doubtful.append(name)
    if doubtful:
        notes.append(
            f"{path.name} does not mark {listing(doubtful)} as bad, though it may be meant to: "
            "only `bad` in the column `status` does so"
        )
    if unknown := [name for name in names if name not in details]:
        notes.append(f"{path.name} lists channels that the signal lacks: {listing(unknown)}")
    if unlisted := [n for n, c in details.items() if n not in names and not why_not_brain(c)]:
        notes.append(f"{path.name} does not list {listing(unlisted)}. Add any that are bad")
    return notes


def _add_positions(details: dict[str, Channel], path: Path) -> list[str]:
    """Give the channels their positions, and return what the user should know."""
    with open_table(path, "name") as table:
        rows = list(table.rows)
    columns = []
    for wanted in ("name", "x", "y", "z"):
        if (column := table.find(wanted)) is None:
            raise UserError(f"it has no column {wanted!r}")
        columns.append(column)
    names = _as_in_signal([_text(cells[columns[0]]) for _, cells in rows], details)
    xyz = table.numbers(rows, columns[1:]).reshape(-1, 3)
    found: dict[str, set[Position]] = {}  # none if the table says that it was not measured
    for name, given, at in zip(names, xyz, _positions(xyz, _coordinate_system(path)), strict=True):
        if at or np.isnan(given).all() or not given.any():
            found.setdefault(name, set()).update([at] if at else [])
    for name, places in found.items():
        if name in details and len(places) > 1:
            table.notes.append(f"{path.name} gives {name!r} several positions, so none is used")
        elif name in details and places:
            details[name] = replace(details[name], position=next(iter(places)))
    if lacking := [n for n, c in details.items() if n not in found and _is_electrode(c, names)]:
        unknown = [name for name in names if name and name not in details]
        table.notes.append(
            f"{path.name} gives no position for {listing(lacking)}. Give x, y and z, or `n/a` for "
            "all three"
            + (f". It lists {listing(unknown)}, which the signal lacks" if unknown else "")
        )
    return table.notes


def _is_electrode(channel: Channel, listed: list[str]) -> bool:
    """Whether a channel should have a position. A bipolar pair of listed electrodes has none."""
    name = channel.name
    pairs = ([name[:i].strip(), name[i + 1 :].strip()] for i, c in enumerate(name) if c == "-")
    return (
        (not channel.type or type_of(channel) in ELECTRODES)
        and not why_not_brain(channel)
        and not any((places_by_name(pair, listed) >= 0).all() for pair in pairs)
    )


def _as_in_signal(listed: list[str], details: dict[str, Channel]) -> list[str]:
    """Return a table's names in the signal's letter case. Those that it lacks stay as they are."""
    own = list(details)
    places = places_by_name(listed, own)
    return [name if place < 0 else own[place] for name, place in zip(listed, places, strict=True)]


def _with_row(channel: Channel, kind: str, status: str, unit: str) -> Channel:
    """The table's unit counts only if the recording gives none."""
    kind = channel.type if kind.casefold() in MISSING else kind
    unit = channel.unit or ("" if unit.casefold() in MISSING else unit_name(unit))
    return replace(channel, type=kind, bad=channel.bad or status.casefold() == "bad", unit=unit)


def _text(cell: str) -> str:
    return cell.rstrip("\0").strip()


def _positions(given: Array, system: dict[str, Any]) -> list[Position | None]:
    """Return a table's coordinates in metres, and in MNE's head frame if the system allows."""
    settings = {key.partition("Coordinate")[2]: v for key, v in system.items() if "EEG" in key}
    if settings.get("Units") == "pixels":
        raise UserError("coordsystem.json says that they are pixels of a picture")
    scale = _METRES.get(str(settings.get("Units")), 0.0)
    xyz = np.array([at or [np.nan] * 3 for at in in_metres(given, scale)]).reshape(-1, 3)
    radii = np.linalg.norm(xyz[np.isfinite(xyz[:, 0])], axis=1)
    if scale and len(radii) and not _NEAREST < (radius := np.median(radii)) < _FARTHEST:
        raise UserError(
            f"in {settings['Units']}, the unit that coordsystem.json gives, they lie "
            f"{radius:.3g} m from the origin. Correct the unit"
        )
    if system.get("AnatomicalLandmarkCoordinateSystem") == settings.get("System") and (
        (landmarks := _landmarks(system)) is not None
    ):
        xyz = _in_head_frame(xyz, *landmarks)
    elif settings.get("System") in _NOSE_FIRST:
        xyz = xyz[:, [1, 0, 2]] * [-1, 1, 1]
    return in_metres(xyz, 1.0)


def _coordinate_system(electrodes: Path) -> dict[str, Any]:
    """Return the `coordsystem.json` of a table, with its systems and units in lower case."""
    space = entities(electrodes).get("space")
    for path in sidecars(electrodes, "coordsystem.json"):
        if entities(path).get("space") == space:
            try:
                with open_text(path) as file:
                    system = dict(json.load(file))
            except (TypeError, ValueError) as error:
                raise UserError(
                    f"{path} is not a JSON object ({error}). Mend or remove it."
                ) from None
            return {k: v.strip().lower() if isinstance(v, str) else v for k, v in system.items()}
    return {}


def _landmarks(system: dict[str, Any]) -> Array | None:
    """Return the nasion and the points before the left and right ears, in metres."""
    try:
        points = {k.upper(): v for k, v in system["AnatomicalLandmarkCoordinates"].items()}
        scale = _METRES[system["AnatomicalLandmarkCoordinateUnits"]]
        xyz = np.array([points[name] for name in ("NAS", "LPA", "RPA")], float).reshape(3, 3)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    spans_a_plane = np.linalg.norm(np.cross(xyz[1] - xyz[0], xyz[2] - xyz[0])) > 0
    return scale * xyz if spans_a_plane else None


def _in_head_frame(xyz: Array, nasion: Array, left: Array, right: Array) -> Array:
    from mne.transforms import apply_trans, get_ras_to_neuromag_trans

    with np.errstate(all="ignore"):
        return apply_trans(get_ras_to_neuromag_trans(nasion, left, right), xyz)
