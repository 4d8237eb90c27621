"""Opening any recording. The readers of the large libraries are imported only when needed."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from stream_realign._acquisition.markers import is_response, matcher
from stream_realign._adapters.files import session_log as log
from stream_realign._adapters.files.bci2000 import read_bci2000
from stream_realign._adapters.files.bids import bids_recordings, describe_copies, sidecars
from stream_realign._adapters.files.bids_channels import with_bids_channels
from stream_realign._adapters.files.events import Annotation, read_events, split_annotations
from stream_realign._adapters.files.joining import join_recordings
from stream_realign._adapters.files.recorded_session import read_session
from stream_realign._adapters.files.recording_reader import is_session_recording
from stream_realign._adapters.files.text_signal import read_text_signal
from stream_realign._adapters.files.triggers import with_trigger_markers
from stream_realign._adapters.streams import SECONDS_PER, Match
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._validation import listing
from stream_realign.config import Config, Markers, Signal

if TYPE_CHECKING:
    from stream_realign._adapters.files.xdf import XdfFile

_BDF_TRIGGER_BITS = 0xFFFF  # BioSemi keeps the amplifier's own status above these
_FOLDER_FORMATS = (".ds", ".mff", ".mefd")
_RECORDING = re.compile(
    r"\.(xdfz?|[ebg]df|vhdr|set|fif|cnt|cdt|mat|dat|ds|mff|mefd|con|sqd|snirf)(\.gz)?$",
    re.I,
)
# MNE's other files, and the later parts of one that it has split.
_NO_RECORDING = re.compile(
    r"([-_](ave|ica|trans|eve|cov|fwd|inv|proj|annot|src|bem|sol)|(raw|epo|meg|eeg)-\d+)\.fif(\.gz)?$"
)


def is_xdf(path: Path) -> bool:
    return path.name.lower().endswith((".xdf", ".xdfz", ".xdf.gz"))


def is_study_folder(path: Path) -> bool:
    """Return whether a path is a folder of recordings, and not one recording kept as a folder."""
    return path.is_dir() and path.suffix.lower() not in _FOLDER_FORMATS and not is_session(path)


def is_session(path: Path) -> bool:
    """Return whether a path is the output folder of a session, or the recording in one."""
    if path.is_dir():
        return (path / log.SESSION).is_file() and (path / log.CONFIG).is_file()
    return path.is_file() and is_session_recording(path)


def recordings_in(folder: Path) -> list[Path]:
    """Return a plain folder's recordings, one file for each. Tables count only if nothing else."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    found = [p for p in paths if _RECORDING.search(p.name) or (p / log.RECORDING).is_file()]
    tables = [p for p in paths if re.search(r"(?<!events)\.(csv|tsv|txt)$", p.name, re.I)]
    found = [path for path in found if not _NO_RECORDING.search(path.name)]
    headers = {path.stem for path in found if path.suffix.lower() == ".vhdr"}
    return [p for p in found if p.suffix.lower() != ".dat" or p.stem not in headers] or tables


def require_file(path: Path) -> None:
    if not path.exists():
        raise UserError(f"There is no file {path}. Check the path.")
    if path.is_dir() and is_session(path) and not (path / log.RECORDING).exists():
        raise UserError(
            f"{path} holds results, but no {log.RECORDING}: only `run` writes one. Name the "
            "recording that they were made from."
        )


def read_recording(
    path: Path, config: Config | None = None, loaded: "XdfFile | None" = None
) -> Recording:
    """Read a signal and its markers, from a file or from a BIDS folder with one person's runs.

    An events table takes the place of the recording's own markers. `loaded` saves reading an XDF
    file a second time.
    """
    require_file(path)
    if is_study_folder(path):
        return _read_runs(path, config)
    signal, markers = (config.signal, config.markers) if config else (Signal(), Markers())
    match: Match = matcher(config) if config else lambda _: None
    is_part = False
    if path.is_dir() and is_session(path):
        is_part = log.read_about(path).recorded == "in part"
        path /= log.RECORDING
    recording = with_bids_channels(_read(path, signal, markers, match, loaded), path)
    recording = replace(recording, notes=recording.notes + describe_copies(path))
    is_edf = path.suffix.lower() in (".edf", ".bdf", ".gdf")
    if is_edf and not (recording.unit or any(each.unit for each in recording.described)):
        note = f"{path.name} gives no unit, so amplitudes and exports are in the file's own numbers"
        recording = replace(recording, notes=[*recording.notes, note])
    if is_part:
        note = "only a part of this session was recorded, and the trials of the rest are missing"
        recording = replace(recording, notes=[*recording.notes, note])
    if markers.channel is not None:
        return replace(recording, markers=[])
    for table in [Path(markers.file)] if markers.file else sidecars(path, "events.tsv")[:1]:
        annotations, columns, notes = read_events(table, markers.column)
        if markers.file:  # BIDS has seconds, whatever the unit of a marker stream is
            unit = SECONDS_PER[markers.time_unit]
            annotations = [(unit * onset, unit * span, label) for onset, span, label in annotations]
        if annotations or markers.file:
            notes += [] if markers.file else [f"markers are taken from {table.name}"]
            recording = replace(recording, notes=recording.notes + notes)
            return _with_responses(_with_events(recording, annotations, columns, match), markers)
    if is_xdf(path) or recording.epoch:  # a stream's trigger channel must be named, as it must live
        return _with_responses(recording, markers)
    mask = markers.mask or (_BDF_TRIGGER_BITS if path.suffix.lower() == ".bdf" else None)
    return with_trigger_markers(recording, msgspec.structs.replace(markers, mask=mask), match)


def _with_events(
    recording: Recording, table: list[Annotation], columns: list[dict[str, str]], match: Match
) -> Recording:
    """Put a table's events in place of the recording's own."""
    onsets = np.array([onset for onset, _, _ in table])
    times = _among_epochs(recording, onsets) if recording.epoch else recording.stamps[0] + onsets
    timed = [
        (float(time), event[1], event[2]) for time, event in zip(times.tolist(), table, strict=True)
    ]
    markers, spans = split_annotations(timed, match)
    within, known = [], {time: row for (time, _), row in recording.columns.items()}
    if recording.epoch:
        zeros = {time for time, _ in recording.markers}
        starts = np.array(sorted(zeros))
        within = [
            m for m in markers if np.any((starts < m[0]) & (m[0] <= starts + recording.epoch[1]))
        ]
        markers = [marker for marker in markers if marker[0] in zeros]
    return replace(
        recording,
        markers=markers,
        within=within,
        bad_spans=list(dict.fromkeys(recording.bad_spans + spans)),
        columns={
            (time, label): known.get(time, {}) | row
            for (time, _, label), row in zip(timed, columns, strict=True)
        },
    )


def _among_epochs(recording: Recording, onsets: Array) -> Array:
    """Return the times of onsets that count through the stored samples, or are one to an epoch."""
    zeros, stamps = np.array([time for time, _ in recording.markers]), recording.stamps
    times = np.interp(onsets * recording.rate, np.arange(len(stamps)), stamps)
    nearest = np.rint(np.interp(times, zeros, np.arange(len(zeros)))).astype(int)
    locking = np.abs(times - zeros[nearest]) < 1.5 / recording.rate
    if 2 * len(set(nearest[locking])) > len(zeros):
        return np.where(locking, zeros[nearest], times)
    if len(onsets) == len(zeros):
        return zeros
    raise UserError(
        f"{recording.name} holds {len(zeros)} epochs, but its table of {len(onsets)} events has "
        "neither a row for each nor onsets at their zeros. Count onsets through the stored "
        "samples, or remove the table to use the file's own events."
    )


def _with_responses(recording: Recording, markers: Markers) -> Recording:
    """Of the events inside a file's epochs, only the participant's responses become markers."""
    responses = [event for event in recording.within if is_response(markers)(event[1])]
    return (
        replace(recording, markers=sorted(recording.markers + responses))
        if responses
        else recording
    )


def _read(
    path: Path, signal: Signal, markers: Markers, match: Match, loaded: "XdfFile | None"
) -> Recording:
    suffix = path.suffix.lower()
    if is_xdf(path) and is_session(path):
        return read_session(path, signal, markers, match)
    if is_xdf(path):
        from stream_realign._adapters.files.xdf import load_xdf, read_xdf

        return read_xdf(loaded or load_xdf(path), signal, markers, match)
    if suffix in (".csv", ".tsv", ".txt"):
        return read_text_signal(path, signal, markers, match)
    if suffix == ".mat":
        from stream_realign._adapters.files.matlab import read_matlab

        return read_matlab(path, signal, markers, match)
    # BrainVision and Curry 7 keep samples in a .dat file too, with a header beside it.
    if suffix == ".dat" and not any(path.with_suffix(s).exists() for s in (".vhdr", ".dap")):
        return read_bci2000(path, markers)
    from stream_realign._adapters.files.mne_formats import read_with_mne

    return read_with_mne(path, signal, markers, match)


def _read_runs(folder: Path, config: Config | None) -> Recording:
    groups = bids_recordings(folder) or {p.name: [p] for p in recordings_in(folder)}
    if not groups:
        raise UserError(
            f"{folder} is a folder with no BIDS recording, such as sub-01_task-a_eeg.edf, and "
            "no other that is known by its ending. Name the recording's own file."
        )
    name, runs = next(iter(groups.items()))
    if len(groups) > 1:
        raise UserError(
            f"{folder} holds the recordings {listing(groups)}. Name one person's folder or one "
            f"file, such as {runs[0]}."
        )
    if len(runs) > 1 and config and config.markers.file:
        raise UserError(
            f"{folder} holds {len(runs)} runs, but `markers.file` times one. Name its file."
        )
    return replace(join_recordings([read_recording(run, config) for run in runs]), name=name)
