"""Choosing MNE's reader for a file, and saying what to do when it fails."""

import importlib.util
import struct
from pathlib import Path
from typing import Any

import mne
import numpy as np

from stream_realign._errors import UserError

# The file that MNE opens, for each file of a set that a user may name instead.
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_PACKAGES = {
    "curryreader": (".cdt", ".cef", ".dpa", ".dap", ".rs3", ".dat"),
    "mffpy": (".mff",),
    "defusedxml": (".mff", ".nedf"),
    "h5py": (".snirf",),
    "pandas": (".asc",),
    "pymef": (".mefd",),
}
_NEUROSCAN_HEADER, _NEUROSCAN_CHANNEL = 900, 75  # bytes


def open_with_mne(path: Path, channels: list[str] | None = None) -> Any:
    """Return a file's `Raw`, without loading its samples, or its `Epochs`.

    EDF, BDF and GDF can be opened with some of their `channels` alone.
    """
    header = path.with_suffix(_HEADERS.get(path.suffix.lower(), path.suffix))
    path = header if header.exists() else path
    try:
        return _open(path, channels)
    except UserError:
        raise
    except Exception as error:  # MNE's readers raise whatever their parsing runs into
        raise UserError(_advice(path, error)) from None


def is_neuroscan(path: Path) -> bool:
    """Neuroscan and ANT both use `.cnt`. ANT's library crashes on a file that is not its own."""
    return path.suffix.lower() == ".cnt" and _start(path)[:4] not in (b"RIFF", b"RF64")


def _open(path: Path, channels: list[str] | None) -> Any:
    suffix = path.suffix.lower()
    if is_neuroscan(path):
        return mne.io.read_raw_cnt(path, data_format=_neuroscan_format(path))
    if suffix == ".cnt":
        _require_whole_ant(path)
        return mne.io.read_raw_ant(path)
    if suffix in (".edf", ".bdf"):
        return mne.io.read_raw(
            path,
            encoding="latin-1",  # keeps every byte, to be decoded later
            include=channels,
            exclude_after_unique=True,  # so that channels with one label can be told apart
        )
    if suffix == ".gdf":
        return mne.io.read_raw(path, include=channels)
    try:
        return mne.io.read_raw(path)
    except (TypeError, ValueError) as error:
        if suffix == ".set" and "number of trials" in str(error):
            return mne.read_epochs_eeglab(path)
        if suffix in (".fif", ".gz") and "No raw data" in str(error):
            return mne.read_epochs(path, proj=False)
        raise


def _advice(path: Path, error: Exception) -> str:
    said = " ".join(str(error).split())[-300:] or type(error).__name__
    for package in _needed(path):
        if importlib.util.find_spec(package) is None:
            extra = ", or install stream-realign with its `formats` extra" * (package != "pymef")
            return (
                f"Reading {path} needs the package {package}. Run `pip install {package}`{extra}."
            )
    if "Unsupported file type" in said:
        return (
            f"Cannot read {path}: its ending names none of the formats XDF, EDF, BDF, GDF, "
            "BrainVision, EEGLAB, FIF, Neuroscan, ANT, Curry, EGI, BCI2000, MATLAB, CSV, TSV, a "
            "BIDS folder, or another that `mne.io.read_raw` reads. Export it as one of them."
        )
    if path.name.lower().endswith(("ave.fif", "ave.fif.gz")):
        return f"{path} holds averages, not single trials. Give the raw or the epoched file."
    return (
        f"Cannot read {path}. Check that it is whole, that its ending names its format, and that "
        f"the files which were saved with it lie beside it under their own names. MNE says: {said}"
    )


def _needed(path: Path) -> list[str]:
    suffix = path.suffix.lower()
    if suffix == ".cnt" and not is_neuroscan(path):
        return ["antio"]
    if suffix == ".set" and _start(path).startswith(b"MATLAB 7.3"):
        return ["pymatreader"]
    return [package for package, suffixes in _PACKAGES.items() if suffix in suffixes]


def _start(path: Path, count: int = 16, skip: int = 0) -> bytes:
    with path.open("rb") as file:
        file.seek(skip)
        return file.read(count)


def _require_whole_ant(path: Path) -> None:
    start = _start(path).ljust(16)
    width = 8 if start.startswith(b"RF64") else 4
    size = int.from_bytes(start[4 : 4 + width], "little")
    if start[4 + width : 8 + width] != b"CNT " or not 0 < size <= path.stat().st_size:
        raise UserError(
            f"{path} is cut short or damaged, and ANT's format keeps its index at the end. "
            "Export the recording again."
        )


def _neuroscan_format(path: Path) -> str:
    """Return the type of the samples, which the header does not give."""
    header = _start(path, _NEUROSCAN_HEADER).ljust(_NEUROSCAN_HEADER, b"\0")
    (channels,), (samples,) = (
        struct.unpack("<H", header[370:372]),
        struct.unpack("<i", header[864:868]),
    )
    first = _NEUROSCAN_HEADER + _NEUROSCAN_CHANNEL * channels
    size = struct.unpack("<I", header[886:890])[0] - first  # the events follow the samples
    if not channels or first > path.stat().st_size:
        raise UserError(f"{path} is neither a Neuroscan nor an ANT file. Is it the right file?")
    if first + size > path.stat().st_size:
        raise UserError(
            f"{path} is cut short, and Neuroscan's format keeps the markers at the end. "
            "Export the recording again."
        )
    if size in (2 * channels * samples, 4 * channels * samples):
        return "int16" if size == 2 * channels * samples else "int32"
    # The upper half of a 32-bit value hardly changes from one sample to the next.
    frames = max(2, min(size // (4 * channels), 2000))
    halves = np.frombuffer(_start(path, 4 * channels * frames, first), "<i2").reshape(frames, -1, 2)
    lower, upper = np.abs(np.diff(halves.astype(float), axis=0)).mean(axis=(0, 1))
    return "int32" if upper < lower / 50 else "int16"
