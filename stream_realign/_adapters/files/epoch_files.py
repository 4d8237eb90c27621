"""Files that hold epochs, with all that they say of each: its events, marks and metadata."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
import scipy.io

from stream_realign._adapters.files.events import EEGLAB_JOIN, split_annotations
from stream_realign._adapters.streams import Match
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._recording import Recording, narrowed

_BETWEEN = 2.0  # seconds
# EEGLAB's and ERPLAB's marks of an epoch, by each way of finding artefacts.
_MARKS = ("manual", "thresh", "const", "jp", "kurt", "freq", "global")
_Event = tuple[int, float, float, str]  # its epoch, its time in that, its duration and its label


def from_epochs(epochs: Any, path: Path, scale: Array, match: Match) -> Recording:
    """Put the epochs one after another, with gaps between them and a marker at each one's zero."""
    if not len(epochs):
        raise UserError(f"{path} holds no epochs: all were dropped. Give the raw file instead.")
    rate, times = float(epochs.info["sfreq"]), epochs.times
    period = np.ceil(max(times[-1], 0) - min(times[0], 0) + _BETWEEN)
    zeros = period * np.arange(1, len(epochs) + 1)
    ends = zeros[:, None] + times[[0, -1]]
    edges = np.r_[0, (ends + np.array([-1, 1]) / rate).ravel(), zeros[-1] + period].reshape(-1, 2)
    why = f"the window reaches outside the file's epochs, {times[0]:g} to {times[-1]:g} s"
    notes = [f"the file holds epochs from {times[0]:g} to {times[-1]:g} s"]
    eeglab = path.suffix.lower() in (".set", ".fdt")
    marked = _marked(path.with_suffix(".set"), len(epochs)) if eeglab else np.zeros(0, int)
    if marked.size:
        notes.append(f"{marked.size} epochs are marked for rejection in the file, and are left out")
    spans = [
        (low, high, "the epoch is marked for rejection") for low, high in ends[marked].tolist()
    ]
    events = _eeglab_events(epochs, path) if eeglab else _fif_events(epochs)
    for number, time, duration, label in events:
        start, end = np.clip(zeros[number] + [time, time + duration], *ends[number]).tolist()
        spans += split_annotations([(start, end - start, label)], match)[1]
    markers = list(zip(zeros.tolist(), _labels(epochs, events if eeglab else []), strict=True))
    places = [{} if eeglab else {"event_sample": str(sample)} for sample in epochs.events[:, 0]]
    columns = map(dict.__or__, places, _metadata(epochs) or [{}] * len(epochs))
    return Recording(
        samples=narrowed(epochs.get_data(copy=False).mT.reshape(-1, len(scale)) * scale),
        stamps=(zeros[:, None] + times).ravel(),
        rate=rate,
        channels=list(epochs.ch_names),
        markers=markers,
        name=path.stem,
        notes=notes,
        bad_spans=spans + [(low, high, why) for low, high in edges.tolist()],
        epoch=(float(times[0]), float(times[-1])),
        within=[(zeros[i] + t, label) for i, t, _, label in events if t * rate >= 1],
        columns=dict(zip(markers, columns, strict=True)),
    )


def _eeglab_events(epochs: Any, path: Path) -> list[_Event]:
    events, rate = mne.read_annotations(path.with_suffix(".set")), epochs.info["sfreq"]
    numbers = np.clip((events.onset * rate + 0.5) // len(epochs.times), 0, len(epochs) - 1)
    times = events.onset - numbers * len(epochs.times) / rate + epochs.tmin
    labels = map(marker_label, events.description)
    return [
        (int(number), float(time), float(duration), "boundary" if label == EEGLAB_JOIN else label)
        for number, time, duration, label in zip(
            numbers, times, events.duration, labels, strict=True
        )
    ]


def _fif_events(epochs: Any) -> list[_Event]:
    return [
        (number, float(onset), float(duration), marker_label(label))
        for number, events in enumerate(epochs.get_annotations_per_epoch())
        for onset, duration, label, *_ in events
    ]


def _labels(epochs: Any, events: list[_Event]) -> list[str]:
    """MNE names an EEGLAB epoch after all its events, as `square/rt`. Take those at its zero."""
    names = {code: marker_label(name) for name, code in epochs.event_id.items()}
    labels = [names[code] for code in epochs.events[:, 2]]
    locking: dict[int, dict[str, None]] = {}
    for number, time, _, label in events:
        if abs(time) * epochs.info["sfreq"] < 1 and "/" in labels[number]:
            locking.setdefault(number, {})[label] = None
    return ["/".join(locking.get(number, ())) or label for number, label in enumerate(labels)]


def _marked(path: Path, count: int) -> Array:
    """Return the numbers of the epochs that are marked for rejection."""
    try:
        found = scipy.io.loadmat(path, variable_names=["EEG", "reject"], simplify_cells=True)
    except NotImplementedError:  # MATLAB 7.3, which MNE has just read with this package
        from pymatreader import read_mat

        found = read_mat(path, variable_names=["EEG", "reject"])
    reject = found.get("EEG", found).get("reject")
    names = [f"{start}rej{mark}" for start in ("", "ica") for mark in _MARKS]
    marks = [np.ravel(reject.get(name, ())) for name in names] if isinstance(reject, dict) else []
    return np.flatnonzero(np.any([np.zeros(count), *(m for m in marks if len(m) == count)], axis=0))


def _metadata(epochs: Any) -> list[dict[str, str]]:
    """Without pandas, MNE gives the metadata as a list of rows."""
    table = epochs.metadata
    rows = table.to_dict("records") if hasattr(table, "to_dict") else table or []
    return [
        {str(k): str(v) for k, v in row.items() if str(v) not in ("None", "nan", "NaT", "<NA>")}
        for row in rows
    ]
