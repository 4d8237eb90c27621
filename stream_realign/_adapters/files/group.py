"""Several people's recordings: which files make a session, and the tables of all sessions."""

import csv
import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from stream_realign._adapters.files.bids import bids_recordings, entities
from stream_realign._adapters.files.recordings import is_study_folder, recordings_in
from stream_realign._adapters.files.session_log import MODEL, SESSION
from stream_realign._adapters.files.trial_table import tsv_line, tsv_sidecar
from stream_realign._core.model_file import replacing
from stream_realign._errors import UserError

GROUP = "group.tsv"
TESTS = "group-tests"
AVERAGES = "group-ave.fif"
_TABLES = {"summary": "group"} | {n: f"group-{n}" for n in ("trials", "contrasts", "onsets")}
_RUN = re.compile(r"(?:^|[-_. ])run[-_ ]?(\d+)(?![^-_. ])", re.I)
_ENDINGS = re.compile(r"(_(i?eeg|meg|nirs|raw))?\.\w+(\.gz)?$", re.I)
_FIRST: dict[str, tuple[str, str | None]] = {
    "session": ("The session, and the name of its folder", None),
    "participant_id": ("The person, if the files have BIDS names", None),
}
_PROBLEM = {"problem": ("Why a recording of this session was not analysed, or not wholly", None)}


def find_sessions(paths: Sequence[Path], join: bool = False) -> dict[str, list[Path]]:
    """Return each session's recordings in order, under a name that can be its folder's.

    A BIDS folder has a session for each person, visit and task; any other folder stands for its
    recordings. Files in one folder whose names differ only in a run number, such as `run-2`, are
    a session too. With `join`, all are one.
    """
    groups: dict[tuple[Path, str], list[Path]] = {}
    for path in (each for given in paths for each in _within(given)):
        if path.is_dir() and (found := bids_recordings(path)):
            groups |= {(path.resolve(), f"{name}.bids"): runs for name, runs in found.items()}
        else:
            place = Path(os.path.normpath(path.absolute()))
            groups.setdefault((place.parent, _RUN.sub("", place.name)), []).append(path)
    seen: set[Path] = set()
    for key, runs in list(groups.items()):
        new = {run.resolve(): run for run in runs if run.resolve() not in seen}
        seen |= new.keys()
        groups[key] = sorted(new.values(), key=_run_number)
        if not new:
            del groups[key]
    if join:
        return {"joined": [run for runs in groups.values() for run in runs]}
    return dict(zip(_names(list(groups)), groups.values(), strict=True))


def _within(path: Path) -> list[Path]:
    plain = is_study_folder(path) and not bids_recordings(path)
    return (plain and recordings_in(path)) or [path]


def find_models(paths: Sequence[Path]) -> dict[str, Path]:
    """Return each model once, by the name that it was given. A group's folder has many."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise UserError(f"There is no folder or model {path}. Check the path.")
        members = {f.parent for name in (MODEL, SESSION) for f in path.glob(f"*/{name}")}
        for each in [path] if (path / MODEL).exists() or not members else sorted(members):
            found.setdefault((each / MODEL if each.is_dir() else each).resolve(), each)
    return {str(path): path for path in found.values()}


def _run_number(path: Path) -> int:
    found = _RUN.search(path.name)
    return int(found[1]) if found else 0


def _names(keys: list[tuple[Path, str]]) -> list[str]:
    """Name sessions after their files; where two are alike, after their folders too."""
    stems = [_ENDINGS.sub("", name).strip("-_. ") for _, name in keys]
    counts = Counter(stem.casefold() for stem in stems)
    taken = {
        f"{name}.{ending}" for name in (*_TABLES.values(), TESTS) for ending in ("tsv", "json")
    }
    taken |= {AVERAGES, "group.html"}
    names = []
    for (folder, _), stem in zip(keys, stems, strict=True):
        whole = stem if stem and counts[stem.casefold()] == 1 else f"{folder.name}_{stem}"
        name = base = re.sub(r"[^\w.+-]+", "_", whole).strip("-_.") or "session"
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{base}_{number}"
        taken.add(name.casefold())
        names.append(name)
    return names


def write_group_tables(out: Path, folders: dict[str, Path], problems: dict[str, str]) -> None:
    """Put the sessions' tables one below the other. Every session has a row in group.tsv."""
    for table, target in _TABLES.items():
        rows, columns = [], dict(_FIRST)
        for name, folder in folders.items():
            own = _read(folder / f"{table}.tsv")
            if own:
                described = json.loads((folder / f"{table}.json").read_bytes())
                columns |= {
                    _renamed(key): (each["Description"], each.get("Units"))
                    for key, each in described.items()
                }
            person = entities(Path(name)).get("sub")
            about = {"session": name, "participant_id": person and f"sub-{person}"}
            about["problem"] = problems.get(name) or None
            rows += [about | row for row in own or [{}] * (table == "summary")]
        if rows:
            columns |= _PROBLEM if table == "summary" else {}
            with replacing(out / f"{target}.tsv") as file:
                file.write(tsv_line(columns))
                file.writelines(tsv_line(map(row.get, columns)) for row in rows)
            with replacing(out / f"{target}.json") as file:
                file.write(tsv_sidecar(columns))


def _read(path: Path) -> list[dict[str, str | None]]:
    if not path.is_file():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [{_renamed(name): cell for name, cell in row.items()} for row in rows]


def _renamed(column: str) -> str:
    """A user's column may be named like one of the group's."""
    return f"{column}_source" if column in _FIRST | _PROBLEM else column
