"""A MATLAB file that holds a matrix of samples, its rate, its events and its channels' names."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from stream_realign._acquisition.channels.selection import index_of, named_channels, unique_names
from stream_realign._adapters.files.epoch_files import from_epochs
from stream_realign._adapters.files.matlab_epochs import as_epochs
from stream_realign._adapters.files.matlab_events import event_list, read_list, texts_of
from stream_realign._adapters.streams import Match
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._limits import MAX_CHANNELS
from stream_realign._recording import Recording, narrowed
from stream_realign._validation import listing
from stream_realign.config import Markers, Signal

_RATE = re.compile(r"fs|sr|srate|sfreq|fsample|rate|sampl(e|ing)_?(rate|freq(uency)?)", re.I)
_CODES = re.compile(r"trig(gers?)?|markers?|events?|stim(ulus)?_?(code)?|labels?", re.I)
_CHANNELS = re.compile(r"(ch|chan|channel|electrode)s?_?(names?|labels?)?|labels?|clab", re.I)
_SIGNAL = re.compile(r"(i?eeg|seeg|ecog|meg|lfp)_?(data)?|data|signals?|epochs|[xy]", re.I)
_TIME = re.compile(r"t|times?|time_?(axis|vec(tor)?|ms|s)|t_m?s", re.I)
_SMALL = 0.001  # of the largest array: no signal is so small, whatever its name
_LAYOUT = (
    "Save it with `save('name.mat', 'y', 'fs', 'trig', '-v7')`, where `y` is samples by channels, "
    "`fs` is the rate in Hz and `trig` has each sample's event code or 0. In place of `trig`, "
    "`events` may have a row for each event, with its sample and its code. Or export it from "
    "EEGLAB or FieldTrip as .set, BrainVision or EDF."
)


def read_matlab(path: Path, signal: Signal, markers: Markers, match: Match) -> Recording:
    """Read the signal, with the vectors of codes as its trigger channels, or else its epochs."""
    try:
        loaded = scipy.io.loadmat(path)
    except Exception:  # version 7.3, or whatever scipy's parsing runs into
        raise UserError(
            f"{path} is damaged, or not a MATLAB file of version 7 or before. {_LAYOUT}"
        ) from None
    names = [name for name in loaded if not name.startswith("__")]
    arrays = {name: loaded[name] for name in names if _is_real(loaded[name])}
    rates = [float(a.item()) for name, a in arrays.items() if a.size == 1 and _RATE.fullmatch(name)]
    rate = signal.rate or next((rate for rate in rates if 0 < rate < np.inf), None)
    named = [texts_of(loaded[n]) for n in names if _CHANNELS.fullmatch(n) and n not in arrays]
    axes = [arrays.pop(name).ravel() for name in list(arrays) if _TIME.fullmatch(name)]
    signals = _likeliest_signals(arrays)
    names_its_events = markers.file or markers.column or markers.channel is not None
    if not names_its_events and (found := as_epochs(loaded, signals, axes, rate, named)):
        epochs, note = found
        width = len(epochs.ch_names)
        if width > 1 or not _has_events(arrays, len(epochs.times), len(epochs)):
            recording = from_epochs(epochs, path, np.ones(width), match)
            return replace(recording, notes=[*recording.notes, note])

    matrices = [each for each in signals if each.ndim == 2]
    largest = max(matrices, key=np.size, default=np.zeros(0))
    if not _can_be_signal(largest):
        if any(each.ndim == 3 for each in signals):
            raise UserError(
                f"{path} seems to hold epochs, but no time axis. Add `times`, with the time of "
                "each sample from the marker."
            )
        raise UserError(
            f"{path} has no matrix of samples among {listing(names)}, and structs are not "
            f"searched. {_LAYOUT}"
        )
    count = max(largest.shape)
    vectors = [n for n, a in arrays.items() if a.size == count == max(a.shape)]
    codes = list(filter(_CODES.fullmatch, vectors))
    listed = None if codes or markers.file or named_channels(markers) else event_list(arrays, count)
    if markers.channel is not None:
        codes += [name for name in vectors if name in named_channels(markers) and name not in codes]
    elif markers.column and not markers.file:
        column = names[index_of(markers.column, names, "markers.column")]
        codes, listed = ([column], None) if column in vectors else ([], column)
    others = [a for name, a in arrays.items() if a.size == largest.size and name not in codes]
    others = [a for a in others if any(a is each for each in matrices)]
    if len(others) != 1:
        raise UserError(
            f"{path}: which of {listing(names)} is the signal cannot be told. {_LAYOUT}"
        )
    samples = others[0] if len(others[0]) == count else others[0].T
    if not rate:
        raise UserError(f"{path} has no variable `fs`. Give the sampling rate as `signal.rate`.")
    width = samples.shape[1]
    labels = next((texts for texts in named if len(texts) == width), [""] * width)
    channels = unique_names(labels + codes, width + len(codes))
    events, notes = read_list(loaded, listed, markers, rate, count) if listed else ([], [])
    if not (listed or codes or markers.file):
        notes.append(f"which of {listing(names)} holds events is not known: set `markers.column`")
    if named and width not in map(len, named):
        notes.append(f"the file's names are not used, since it has {width} channels")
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


def _likeliest_signals(arrays: dict[str, Array]) -> list[Array]:
    """Return those as long as a vector of codes, or else those named like a signal, or else all."""
    coded = _lengths_of_codes(arrays)
    possible = {name: array for name, array in arrays.items() if _can_be_signal(array)}
    as_long = [
        array
        for name, array in possible.items()
        if array.ndim == 2 and max(array.shape) in coded and not _CODES.fullmatch(name)
    ]
    named = [array for name, array in possible.items() if _SIGNAL.fullmatch(name)]
    if named and max(map(np.size, named)) < _SMALL * max(map(np.size, arrays.values())):
        named = []
    return as_long or named or list(arrays.values())


def _lengths_of_codes(arrays: dict[str, Array]) -> set[int]:
    """A trigger channel is mostly 0. A list of events, or of the trials' labels, is not."""
    vectors = [a for name, a in arrays.items() if _CODES.fullmatch(name) and min(a.shape) == 1]
    return {vector.size for vector in vectors if not vector.all()}


def _has_events(arrays: dict[str, Array], samples: int, trials: int) -> bool:
    """Then a matrix is a continuous signal, though its time axis begins before 0."""
    listed = event_list(arrays, samples)
    return samples in _lengths_of_codes(arrays) or bool(listed and arrays[listed].size != trials)


def _can_be_signal(array: Array) -> bool:
    return array.ndim > 1 and max(array.shape) >= 16 and 0 < min(array.shape) <= MAX_CHANNELS


def _is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
