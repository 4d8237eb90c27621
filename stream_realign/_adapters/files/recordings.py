"""Opening any recording. The readers of the large libraries are imported only when needed."""

from dataclasses import replace
from pathlib import Path

from stream_realign._adapters.files.bci2000 import read_bci2000
from stream_realign._adapters.files.events import bids_events_beside, read_events
from stream_realign._adapters.files.text_signal import read_text_signal
from stream_realign._engine.acquisition.markers import Conditions
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign.config import Config, Markers, Signal


def is_xdf(path: Path) -> bool:
    return path.name.lower().endswith((".xdf", ".xdfz", ".xdf.gz"))


def require_file(path: Path) -> None:
    if not path.exists():
        raise UserError(f"There is no file {path}. Check the path.")


def read_recording(path: Path, config: Config | None = None) -> Recording:
    """Read a signal and its markers. An events file takes the place of the recording's own."""
    require_file(path)
    signal, markers = (config.signal, config.markers) if config else (Signal(), Markers())
    if is_xdf(path):
        from stream_realign._adapters.files.xdf import read_xdf

        recording = read_xdf(
            path, signal, markers, Conditions(config.conditions if config else {}).match
        )
    elif path.suffix.lower() in (".csv", ".tsv", ".txt"):
        recording = read_text_signal(path, signal, markers)
    elif path.suffix.lower() == ".dat" and not path.with_suffix(".vhdr").exists():
        recording = read_bci2000(path, markers)
    else:
        from stream_realign._adapters.files.mne_formats import read_with_mne

        recording = read_with_mne(path, markers)
    if markers.channel is not None:
        return replace(recording, markers=[])
    if events_file := Path(markers.file) if markers.file else bids_events_beside(path):
        events, notes = read_events(events_file, markers.column)
        timed = [(float(recording.stamps[0]) + onset, label) for onset, label in events]
        notes += [] if markers.file else [f"markers are taken from {events_file.name}"]
        return replace(recording, markers=timed, notes=recording.notes + notes)
    return recording
