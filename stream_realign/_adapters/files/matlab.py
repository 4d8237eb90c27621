"""A MATLAB file that holds a matrix of samples, its rate, its events and its channels' names."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from stream_realign._acquisition.channels.selection import index_of, named_channels, unique_names
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._limits import MAX_CHANNELS
from stream_realign._recording import Recording, narrowed
from stream_realign._validation import listing
from stream_realign.config import Markers, Signal

_RATE = re.compile(r"fs|sr|srate|sfreq|fsample|rate|sampl(e|ing)_?(rate|freq(uency)?)", re.I)
_CODES = re.compile(r"trig(gers?)?|markers?|events?|stim(ulus)?_?(code)?|labels?", re.I)
_EVENTS = re.compile(
    r"(events?|trig(gers?)?|markers?|stim(ulus)?)(_?(samples?|idx|ind(ex|ices)|pos(itions?)?"
    r"|latenc(y|ies)|onsets?|times?))?|onsets?|latenc(y|ies)|pos|trials?",
    re.I,
)
_LABELS = re.compile(
    r"((events?|trig(gers?)?|markers?|stim(ulus)?)_?)?(codes?|types?|labels?|values?|ids?)|typ|y",
    re.I,
)
_CHANNELS = re.compile(r"(ch|chan|channel|electrode)s?_?(names?|labels?)?|labels?|clab", re.I)
_LAYOUT = (
    "Save it with `save('name.mat', 'y', 'fs', 'trig', '-v7')`, where `y` is samples by channels, "
    "`fs` is the rate in Hz and `trig` has each sample's event code or 0. In place of `trig`, "
    "`events` may have a row for each event, with its sample and its code. Or export it from "
    "EEGLAB or FieldTrip as .set, BrainVision or EDF."
)


def read_matlab(path: Path, signal: Signal, markers: Markers) -> Recording:
    """Read the largest matrix as the signal, with the vectors of codes as its trigger channels."""
    try:
        loaded = scipy.io.loadmat(path)
    except Exception:  # version 7.3, or whatever scipy's parsing runs into
        raise UserError(
            f"{path} is damaged, or not a MATLAB file of version 7 or before. {_LAYOUT}"
        ) from None
    names = [name for name in loaded if not name.startswith("__")]
    arrays = {name: loaded[name] for name in names if _is_real(loaded[name])}
    largest = max(arrays.values(), key=np.size, default=np.zeros(0))
    if largest.ndim != 2 or max(largest.shape) < 16 or not 0 < min(largest.shape) <= MAX_CHANNELS:
        raise UserError(f"{path} has no matrix of samples among {listing(names)}. {_LAYOUT}")
    count = max(largest.shape)
    vectors = [n for n, a in arrays.items() if a.size == count == max(a.shape)]
    codes = list(filter(_CODES.fullmatch, vectors))
    listed = [] if codes or markers.file else [n for n in arrays if _EVENTS.fullmatch(n)]
    if markers.channel is not None:
        codes += [name for name in vectors if name in named_channels(markers) and name not in codes]
    elif markers.column and not markers.file:
        column = names[index_of(markers.column, names, "markers.column")]
        codes, listed = ([column], []) if column in vectors else ([], [column])
    others = [a for name, a in arrays.items() if a.size == largest.size and name not in codes]
    if len(others) != 1:
        raise UserError(
            f"{path}: which of {listing(names)} is the signal cannot be told. {_LAYOUT}"
        )
    samples = others[0] if len(others[0]) == count else others[0].T
    rates = [float(a.item()) for name, a in arrays.items() if a.size == 1 and _RATE.fullmatch(name)]
    rate = signal.rate or next((rate for rate in rates if 0 < rate < np.inf), None)
    if not rate:
        raise UserError(f"{path} has no variable `fs`. Give the sampling rate as `signal.rate`.")
    width = samples.shape[1]
    named = (_texts(loaded[name]) for name in names if _CHANNELS.fullmatch(name))
    labels = next((texts for texts in named if len(texts) == width), [""] * width)
    channels = unique_names(labels + codes, width + len(codes))
    events, notes = _events(path, loaded, listed[0], rate, count) if listed else ([], [])
    return Recording(
        samples=narrowed(np.column_stack([samples, *(arrays[name].ravel() for name in codes)])),
        stamps=np.arange(count) / rate,
        rate=rate,
        channels=channels,
        markers=events,
        notes=notes,
        name=path.stem,
        details={name: Channel(name, "stim") for name in channels[samples.shape[1] :]},
    )


def _events(
    path: Path, loaded: dict[str, Any], name: str, rate: float, count: int
) -> tuple[list[tuple[float, str]], list[str]]:
    """Read a list of sample numbers. The codes are its last column, or a variable as long."""
    table = np.atleast_2d(loaded[name])
    if not _is_real(table) or table.ndim > 2 or min(table.shape) > 3:
        raise UserError(f"{path}: {name!r} is no list of events. {_LAYOUT}")
    table = table.T if table.shape[1] > 3 or len(table) == 1 else table
    if not table.size:
        return [], []
    places = table[:, 0].astype(float)
    lists = (_texts(v) for n, v in loaded.items() if n != name and _LABELS.fullmatch(n))
    labels = _texts(table[:, -1]) if table.shape[1] > 1 else None
    labels = labels or next((each for each in lists if len(each) == len(places)), None)
    if not np.isfinite(places).all():
        raise UserError(f"{path}: an event in {name!r} has no sample number. Fill it in.")
    if places.max() <= count / rate and (places % 1).any():
        times, unit = places, "seconds"
    else:
        first = int(places.min() > 0)
        times, unit = (places - first) / rate, f"sample numbers from {first}"
    events = zip(times.tolist(), labels or ["1"] * len(times), strict=True)
    note = f"markers are taken from {name!r}, as {unit}. `markers.column` names another variable"
    return sorted(events, key=lambda event: event[0]), [note]


def _texts(value: Any) -> list[str]:
    """Return the labels in a cell array, in the rows of a matrix of characters, or in a vector."""
    is_vector = np.size(value) == max(np.shape(value), default=0)
    cells = [np.ravel(cell) for cell in np.ravel(value)] if is_vector else []
    return [marker_label(cell[0]).strip() if cell.size == 1 else "" for cell in cells]


def _is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
