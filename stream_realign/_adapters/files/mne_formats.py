"""EDF, BDF, BrainVision, EEGLAB, FIF and whatever else MNE reads, continuous or in epochs."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from stream_realign._acquisition.channels.kinds import type_of
from stream_realign._acquisition.channels.selection import index_of, named_channels
from stream_realign._adapters.files import edf_pauses
from stream_realign._adapters.files.epoch_files import from_epochs
from stream_realign._adapters.files.events import Annotation, split_annotations
from stream_realign._adapters.files.mne_readers import is_neuroscan, open_with_mne
from stream_realign._adapters.mne_channels import apply_projectors, described_by
from stream_realign._adapters.streams import Match
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._recording import Recording, narrowed
from stream_realign.config import Markers

_BLOCK_VALUES = 2_000_000
_DAMAGE = ("does not match the file size", "Invalid tag", "truncated")
_OUTSIDE = re.compile(r"Omitted (\d+) annotation")


def read_with_mne(path: Path, settings: Markers, match: Match) -> Recording:
    """Read a file. Volts become microvolts, and annotations become markers or bad spans."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        source = open_with_mne(path)
        notes, (scale, unit, details) = apply_projectors(source), _channels(source)
        if isinstance(source, mne.BaseEpochs):
            recording = from_epochs(source, path, scale)
            return replace(recording, unit=unit, details=details, notes=recording.notes + notes)
        samples = _samples(source, scale)
    if not len(samples):
        raise UserError(f"{path} holds no samples that can be read. Check that it is whole.")
    named = {index_of(c, source.ch_names, "markers.channel") for c in named_channels(settings)}
    for column, name in enumerate(source.ch_names):
        if details[name].unit == "uV" and (column in named or type_of(details[name]) == "stim"):
            details[name] = replace(details[name], unit=_as_codes(samples[:, column], match))
    rate, said = float(source.info["sfreq"]), " ".join(str(w.message) for w in caught)
    if short := len(samples) < source.n_times or any(sign in said for sign in _DAMAGE):
        notes.append(
            f"{path.name} is cut short; the {len(samples) / rate:.1f} s that it holds are used"
        )
    if edf_pauses.is_discontinuous(path):
        stamps, annotations = edf_pauses.read_times(path, len(samples), rate)
    else:
        stamps, annotations = np.arange(len(samples)) / rate, _annotations(source, path)
        if not short and (outside := _OUTSIDE.search(said)):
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
        details=details,
        bad_spans=spans,
    )


def _as_codes(microvolts: Array, match: Match) -> str:
    """Give a trigger channel its own values back, in place, and return its unit.

    MNE takes one with no unit for volts. A config that names the codes in millions keeps them.
    """
    values = np.unique(microvolts).astype(float)
    codes = np.rint(values / 1e6)
    if not codes.any() or not (np.abs(values / 1e6 - codes) < 0.05).all():
        return "uV"
    plain, millions = ({match(marker_label(v)) for v in each if v} for each in (codes, values))
    if millions - plain - {None}:
        return "uV"
    microvolts[:] = np.rint(microvolts / 1e6)
    return ""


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


def _channels(source: Any) -> tuple[Array, str, dict[str, Channel]]:
    """Return each channel's factor, the unit of those that have none, and the channels."""
    channels = described_by(source.info)
    volts = np.array([channel.unit == "V" for channel in channels])
    magnetic = any(channel.type in ("mag", "grad") for channel in channels)
    details = {c.name: replace(c, unit="uV") if c.unit == "V" else c for c in channels}
    return np.where(volts, 1e6, 1), "uV" if volts.any() and not magnetic else "", details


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
