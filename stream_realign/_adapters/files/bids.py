"""The layout of a BIDS folder: its recordings, and the files that describe each."""

import re
from collections import Counter
from pathlib import Path

_DATA = re.compile(
    r"sub-.*_(i?eeg|meg|nirs)\.(vhdr|edf|bdf|set|fif|ds|con|sqd|snirf|mefd|xdf)", re.I
)
_PLACES = ("*", "*/*", "*/*/*", "*/*/*/*")  # from a folder of data up to the root
_GROUPED = ("sub", "ses", "task", "acq")


def entities(path: Path) -> dict[str, str]:
    """Return the pairs of a BIDS name: `sub-01_run-2_eeg.edf` has `sub` 01 and `run` 2."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def bids_recordings(folder: Path) -> dict[str, list[Path]]:
    """Return a folder's recordings by person, session and task, each group's runs in order.

    The keys are like `sub-01_ses-2_task-oddball`. The folder may be a dataset's, a person's or a
    session's. One with no BIDS recording gives nothing.
    """
    groups: dict[tuple[str, str], list[Path]] = {}
    found = (path for place in _PLACES for path in folder.glob(place) if _DATA.fullmatch(path.name))
    for path in sorted(found, key=_in_order):
        above, named = path.relative_to(folder).parts[:-1], entities(path)
        raw = all(re.fullmatch(r"(sub|ses)-[^.]+|i?eeg|meg|nirs", part) for part in above)
        first_part = named.get("split", "1").lstrip("0") == "1"  # MNE finds the others from it
        if raw and first_part and named.get("acq") != "crosstalk":
            key = "_".join(f"{name}-{named[name]}" for name in _GROUPED if name in named)
            groups.setdefault((key, _suffix(path)), []).append(path)
    keys = [key for key, _ in groups]
    return {
        key if keys.count(key) == 1 else f"{key}_{kind}": _each_once(paths)
        for (key, kind), paths in groups.items()
    }


def _each_once(paths: list[Path]) -> list[Path]:
    """Leave out a run's copies: in another format, or processed, as by MaxFilter.

    A session's runs should be alike, so the version that most runs have is taken. Among equals
    a processed one is, since that is what the lab has made for its analysis.
    """
    versions = {path: (entities(path).get("proc", ""), path.suffix) for path in paths}
    counts = Counter(versions.values())
    runs: dict[str, list[Path]] = {}
    for path in paths:
        runs.setdefault(re.sub(r"_proc-[^_.]+", "", path.stem), []).append(path)
    return [
        max(copies, key=lambda path: (counts[versions[path]], versions[path]))
        for copies in runs.values()
    ]


def sidecars(recording: Path, ending: str) -> list[Path]:
    """Return the nearest files that end so, such as `events.tsv`, and apply to a recording.

    By BIDS's inheritance, a file applies if it lies in the recording's folder or above, and its
    name has no pair that the recording's lacks. The most specific comes first.
    """
    own = entities(recording)
    for folder in _folders(recording) if "sub" in own else []:
        fitting = [
            path
            for path in sorted(folder.glob(f"*{ending}"))
            if re.fullmatch(rf"([a-z]+-[^_.]+_)*{re.escape(ending)}", path.name)
            and all(own.get(k) == v for k, v in entities(path).items() if k != "space")
        ]
        if fitting:
            return sorted(fitting, key=lambda path: -len(entities(path)))
    stem = re.sub(r"_(i?eeg|meg)$", "", recording.stem)
    beside = recording.with_name(f"{stem}_{ending}")
    return [beside] if beside.is_file() else []


def _folders(recording: Path) -> list[Path]:
    """Return the recording's folder and those above it, as far as the dataset's root."""
    folders = list(recording.absolute().parents)[:4]
    person = [i for i, folder in enumerate(folders) if folder.name.startswith("sub-")]
    return folders[: person[0] + 2 if person else 1]


def _suffix(path: Path) -> str:
    return path.stem.rpartition("_")[2].lower()


def _in_order(path: Path) -> list[str]:
    """Sort numbers by value, so that run 10 follows run 9."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]
