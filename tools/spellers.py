"""Nine public sessions with targets and other stimuli, each as one `Recording`.

A person's runs are joined, a minute apart. Every marker ends in ` target` or ` other`. It begins
with `row 1` to `row 6` or `column 1` to `column 6` where the files say what flashed, and with
`flash` where they do not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.io import loadmat

from stream_realign._adapters.files.recordings import read_recording
from stream_realign._arrays import Array
from stream_realign._recording import Recording
from tools import DATA

WITH_CODES = ("bnci-s6", "bnci-s7", "bnci-s9", "competition")
SPELLERS = ("gtec-S1", "gtec-S2", "gtec-S4", *WITH_CODES)
SESSIONS = (*SPELLERS, "muse-p300", "bci2000")
CONDITIONS = {"target": ["* target"], "other": ["* other"]}
FLASHES_PER_LETTER = 180  # in the sessions with codes: 15 of each row and column

_GRID = "ABCDEFGHIJKLMNOPQRSTUVWXYZ123456789_"
_COMPETITION_WORDS = ("CAT", "DOG", "HAT", "HAT", "HAM", "PIE")


def load(name: str) -> Recording:
    """Read one of `SESSIONS`."""
    kind, _, person = name.partition("-")
    runs = {
        "gtec": _gtec,
        "bnci": _bnci,
        "competition": _competition,
        "muse": _muse,
        "bci2000": _oddball,
    }[kind](person)
    return replace(joined(list(runs)), name=name)


def joined(runs: Sequence[Recording]) -> Recording:
    stamps, markers, start = [], [], 0.0
    for run in runs:
        shift = start - run.stamps[0]
        stamps.append(run.stamps + shift)
        markers += [(float(time + shift), label) for time, label in run.markers]
        start = stamps[-1][-1] + 60
    samples = np.concatenate([run.samples for run in runs])
    return replace(runs[0], samples=samples, stamps=np.concatenate(stamps), markers=markers)


def _label(code: int | None, target: bool) -> str:
    what = "flash" if code is None else f"column {code}" if code <= 6 else f"row {code - 6}"
    return f"{what} {'target' if target else 'other'}"


def _starts(on: Array) -> Array:
    return np.flatnonzero(np.diff(on.astype(int), prepend=0) > 0)


def _run(samples: Array, rate: float, rows: Array, labels: list[str], unit: str) -> Recording:
    names = [f"EEG{c + 1}" for c in range(samples.shape[1])]
    markers = [(row / rate, label) for row, label in zip(rows, labels, strict=True)]
    samples = np.ascontiguousarray(samples, dtype=np.float32)
    return Recording(samples, np.arange(len(samples)) / rate, rate, names, markers, unit)


def _gtec(person: str) -> Iterator[Recording]:
    file = loadmat(DATA / "speller-gtec" / f"{person}.mat", simplify_cells=True)
    rows = _starts(file["trig"] != 0)
    labels = [_label(None, file["trig"][row] > 0) for row in rows]
    yield _run(file["y"], float(file["fs"]), rows, labels, "uV")


def _bnci(person: str) -> Iterator[Recording]:
    file = loadmat(DATA / "speller-bnci" / f"{person}.mat", simplify_cells=True)[person]
    for table in (file["train"], file["test"]):
        rows = _starts(table[9] > 0)
        labels = [_label(int(table[9, row]), table[10, row] > 0) for row in rows]
        yield _run(table[1:9].T, 256.0, rows, labels, "uV")


def _competition(_: str) -> Iterator[Recording]:
    paths = sorted(DATA.glob("speller-competition/*.mat"))
    for path, word in zip(paths, _COMPETITION_WORDS, strict=True):
        file = loadmat(path, simplify_cells=True)
        rows, labels = _starts(file["Flashing"]), []
        for i, code in enumerate(file["StimulusCode"][rows].astype(int)):
            row, column = divmod(_GRID.index(word[i // FLASHES_PER_LETTER]), 6)
            labels.append(_label(code, code in (column + 1, row + 7)))
        yield _run(file["signal"], 240.0, rows, labels, "")


def _relabelled(pattern: str, target: str, other: str) -> Iterator[Recording]:
    for path in sorted(DATA.glob(pattern)):
        run = read_recording(path)
        keep = [c for c, name in enumerate(run.channels) if name != "Right AUX"]
        yield replace(
            run,
            samples=run.samples[:, keep],
            channels=[run.channels[c] for c in keep],
            markers=[
                (t, _label(None, m == target)) for t, m in run.markers if m in (target, other)
            ],
        )


def _muse(_: str) -> Iterator[Recording]:
    return _relabelled("muse-p300/*.csv", "2", "1")


def _oddball(_: str) -> Iterator[Recording]:
    return _relabelled("bci2000/eeg2_*.dat", "StimulusCode=1", "StimulusCode=2")
