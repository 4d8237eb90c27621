"""The layout of a BIDS folder: its recordings, and the files that describe each."""

import re
from collections import Counter
from pathlib import Path

_DATA = re.compile(
    r"sub-.*_(i?eeg|meg|nirs)\.(vhdr|edf|bdf|set|fif|ds|con|sqd|snirf|mefd|xdf)", re.I
)
_PLACES = ("*", "*/*", "*/*/*", "*/*/*/*")  # from a folder of data up to the root
_GROUPED = ("sub", "ses", "task", "acq")
_OF_A_RUN = {*_GROUPED, "run", "split"}
_OF_A_COPY = {"proc", "desc", "rec", "space", "res", "den", "label"}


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
    versions = {path: (_version(path), path.suffix) for path in paths}
    counts = Counter(versions.values())
    runs: list[list[Path]] = []
    for path in paths:
        if same := next((run for run in runs if _are_one_run(run[0], path)), None):
            same.append(path)
        else:
            runs.append([path])
    return [
        max(copies, key=lambda path: (counts[versions[path]], _stage(path), versions[path]))
        for copies in runs
    ]


def describe_copies(recording: Path) -> list[str]:
    """Say which other processed versions of a run lie beside it, since none is plainly the last."""
    if not (_DATA.fullmatch(recording.name) and _version(recording)):
        return []
    beside = (path for path in sorted(recording.parent.iterdir()) if _DATA.fullmatch(path.name))
    others = [path for path in beside if _version(path) not in ((), _version(recording))]
    return [
        f"{recording.name} is read, and its copy {path.name} is not. To read that, name its file"
        for path in others
        if _are_one_run(recording, path)
    ]


def _stage(path: Path) -> int:
    """Return how far a copy is processed, as far as its name tells."""
    labels = " ".join(label for _, label in _version(path)).casefold()
    return bool(re.search("clean|final", labels)) - bool(re.search("raw|orig", labels))


def _version(path: Path) -> tuple[tuple[str, str], ...]:
    return tuple(pair for pair in entities(path).items() if pair[0] not in _OF_A_RUN)


def _are_one_run(one: Path, other: Path) -> bool:
    """A pair that BIDS does not know may mark a copy or a run. Runs are numbered, as in
    `block-2`, or have other events.
    """
    differing = {name for name, _ in entities(one).items() ^ entities(other).items()}
    if differing & _OF_A_RUN or _suffix(one) != _suffix(other):
        return False
    if differing <= _OF_A_COPY:
        return True
    own, others = entities(one), entities(other)
    if any((own.get(n, "x") + others.get(n, "x")).isdigit() for n in differing - _OF_A_COPY):
        return False
    tables = [table for path in (one, other) for table in sidecars(path, "events.tsv")[:1]]
    tables = [table for table in tables if "sub" in entities(table)]
    return len(tables) == 2 and tables[0].read_bytes() == tables[1].read_bytes()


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
