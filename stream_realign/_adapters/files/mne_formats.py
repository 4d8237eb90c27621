"""EDF, BDF, BrainVision, EEGLAB, FIF and whatever else MNE reads, continuous or in epochs."""

import re
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from stream_realign._adapters.files import edf_pauses
from stream_realign._adapters.files.events import Annotation, split_annotations
from stream_realign._adapters.files.mne_readers import is_neuroscan, open_with_mne
from stream_realign._adapters.stream_header import in_metres
from stream_realign._adapters.streams import Match
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._recording import Recording, narrowed

_BLOCK_VALUES = 2_000_000
_DAMAGE = ("does not match the file size", "Invalid tag", "truncated")
_OUTSIDE = re.compile(r"Omitted (\d+) annotation")
_BETWEEN_EPOCHS = 2.0  # seconds


def read_with_mne(path: Path, match: Match) -> Recording:
    """Read a file. Volts become microvolts, and annotations become markers or bad spans."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        source = open_with_mne(path)
        scale, unit = _scale(source)
        if isinstance(source, mne.BaseEpochs):
            return _from_epochs(source, path, scale, unit)
        samples = _samples(source, scale)
    if not len(samples):
        raise UserError(f"{path} holds no samples that can be read. Check that it is whole.")
    rate, said = float(source.info["sfreq"]), " ".join(str(w.message) for w in caught)
    notes = []
    if len(samples) < source.n_times or any(sign in said for sign in _DAMAGE):
        notes.append(
            f"{path.name} is cut short; the {len(samples) / rate:.1f} s that it holds are used"
        )
    if edf_pauses.is_discontinuous(path):
        stamps, annotations = edf_pauses.read_times(path, len(samples), rate)
    else:
        stamps, annotations = np.arange(len(samples)) / rate, _annotations(source, path)
        if not notes and (outside := _OUTSIDE.search(said)):
            # Only BrainVision does not say how long the signal should be.
            doubt = ", so it may be cut short" * path.with_suffix(".vhdr").exists()
            notes.append(
                f"{path.name}: markers outside the signal are left out ({outside[1]}){doubt}"
            )
    markers, spans = split_annotations(annotations, match)
    return Recording(
        samples=samples,
        stamps=stamps,
        rate=rate,
        channels=list(source.ch_names),
        markers=markers,
        unit=unit,
        name=path.stem,
        notes=notes,
        details=_details(source),
        bad_spans=spans,
    )


def _annotations(raw: Any, path: Path) -> list[Annotation]:
    found, suffix = raw.annotations, path.suffix.lower()
    edf = suffix in (".edf", ".bdf")
    labels = [marker_label(text.encode("latin-1") if edf else text) for text in found.description]
    # The formats' own marks for a place at which the recording was stopped.
    join = "0" if is_neuroscan(path) else {".cnt": "impedance", ".gdf": "32766"}.get(suffix)
    return [
        (float(onset - raw.first_time), float(duration), "boundary" if label == join else label)
        for onset, duration, label in zip(found.onset, found.duration, labels, strict=True)
    ]


def _details(source: Any) -> dict[str, Channel]:
    """MEG sensors are placed in the device's frame, not the head's, and get no position."""
    places = [
        ch["loc"][:3] if ch["coord_frame"] == FIFF.FIFFV_COORD_HEAD else [np.nan] * 3
        for ch in source.info["chs"]
    ]
    known = zip(source.ch_names, source.get_channel_types(), in_metres(places), strict=True)
    return {name: Channel(name, kind, name in source.info["bads"], at) for name, kind, at in known}


def _scale(source: Any) -> tuple[Array, str]:
    """Return each channel's factor, and the signal's unit."""
    kinds = source.get_channel_types()
    volts = np.array([ch["unit"] == FIFF.FIFF_UNIT_V for ch in source.info["chs"]])
    volts &= np.array(kinds) != "stim"
    magnetic = {"mag", "grad"} & set(kinds)
    return np.where(volts, 1e6, 1), "uV" if volts.any() and not magnetic else ""


def _samples(raw: Any, scale: Array) -> Array:
    """Read in blocks, as far as the file goes, so that only one copy is held."""
    samples: Array = np.empty((raw.n_times, len(scale)), np.float32)
    done, block = 0, max(1, _BLOCK_VALUES // len(scale))
    while done < len(samples) and block:
        stop = min(done + block, len(samples))
        try:
            values = raw.get_data(start=done, stop=stop).T * scale
        except Exception:  # past the end of a truncated file: close in on where it ends
            block //= 2
            continue
        if samples.dtype == np.float32 and narrowed(values[:, scale == 1]).dtype != np.float32:
            samples, earlier = np.empty(samples.shape), samples
            samples[:done] = earlier[:done]
        samples[done:stop], done = values, stop
    return samples[:done]


def _epoch_labels(epochs: Any, path: Path) -> list[str]:
    """MNE names an EEGLAB epoch after all its events, as `square/rt`. Take the one at its zero."""
    names = {code: marker_label(name) for name, code in epochs.event_id.items()}
    labels = [names[code] for code in epochs.events[:, 2]]
    if path.suffix.lower() in (".set", ".fdt") and any("/" in label for label in labels):
        events, rate = mne.read_annotations(path.with_suffix(".set")), epochs.info["sfreq"]
        for i in range(len(labels)):
            near = np.abs((events.onset + epochs.tmin) * rate - i * len(epochs.times)) < 1
            locking = dict.fromkeys(map(marker_label, events.description[near]))
            labels[i] = "/".join(locking) or labels[i]
    return labels


def _from_epochs(epochs: Any, path: Path, scale: Array, unit: str) -> Recording:
    """Put the epochs one after another, with gaps between them and a marker at each one's zero."""
    if not len(epochs):
        raise UserError(f"{path} holds no epochs: all were dropped. Give the raw file instead.")
    rate, times = float(epochs.info["sfreq"]), epochs.times
    period = np.ceil(max(times[-1], 0) - min(times[0], 0) + _BETWEEN_EPOCHS)
    zeros = period * np.arange(1, len(epochs) + 1)
    edges = np.r_[
        0, (zeros[:, None] + times[[0, -1]] + [-1 / rate, 1 / rate]).ravel(), zeros[-1] + period
    ]
    why = f"the window reaches outside the file's epochs, {times[0]:g} to {times[-1]:g} s"
    return Recording(
        samples=narrowed(
            epochs.get_data(copy=False).transpose(0, 2, 1).reshape(-1, len(scale)) * scale
        ),
        stamps=(zeros[:, None] + times).ravel(),
        rate=rate,
        channels=list(epochs.ch_names),
        markers=list(zip(zeros.tolist(), _epoch_labels(epochs, path), strict=True)),
        unit=unit,
        name=path.stem,
        notes=[
            f"{path.name} holds epochs from {times[0]:g} to {times[-1]:g} s, which are analysed "
            "in turn. In Python, `stream_realign.realign` fits them all at once"
        ],
        details=_details(epochs),
        bad_spans=[(float(low), float(high), why) for low, high in edges.reshape(-1, 2)],
        epoch=(float(times[0]), float(times[-1])),
    )
