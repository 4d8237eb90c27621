"""EDF, BDF, BrainVision, EEGLAB, FIF and whatever else MNE reads, continuous or in epochs."""

import re
import warnings
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import mne
import numpy as np

from stream_realign._acquisition.channels.kinds import type_of
from stream_realign._acquisition.channels.selection import index_of, named_channels, select_channels
from stream_realign._adapters.files import edf_pauses, edf_rates
from stream_realign._adapters.files.epoch_files import from_epochs
from stream_realign._adapters.files.events import EEGLAB_JOIN, Annotation, split_annotations
from stream_realign._adapters.files.mne_readers import is_neuroscan, open_with_mne
from stream_realign._adapters.mne_channels import apply_projectors, described_by
from stream_realign._adapters.streams import Match
from stream_realign._arrays import Array
from stream_realign._channels import Channel, unit_name
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._recording import Recording, narrowed
from stream_realign.config import Markers, Signal

_BLOCK_VALUES = 2_000_000
_JOINS = {".cnt": "impedance", ".gdf": "32766", ".set": EEGLAB_JOIN, ".fdt": EEGLAB_JOIN}
_NEW_EPOCH = 1 << 16  # in BioSemi's Status channel
# What MNE warns of. The user gets every warning that is in none of these three.
_DAMAGE = re.compile("does not match the file size|Invalid tag|truncated")
_OUTSIDE = re.compile(r"Omitted (\d+) annotation")
_HARMLESS = re.compile(
    "naming conventions"  # of files
    "|meas(urement)? date|patient information"  # no result depends on these
    "|(high|low)pass|software filter"  # nor on what the header says of filters
    "|head radius|[Ff]iducial|not setting channel locations"  # nor on positions
    "|'boundary' events|multiple events|expanding outside"  # these events are read here
    "|Complex objects"  # among the other variables of a MATLAB 7.3 file
)


def read_with_mne(path: Path, signal: Signal, markers: Markers, match: Match) -> Recording:
    """Read a file. Volts become microvolts, and annotations become markers or bad spans."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        source = open_with_mne(path)
        notes = apply_projectors(source)
        if isinstance(source, mne.BaseEpochs):
            scale, unit, details = _channels(source)
            recording = from_epochs(source, path, scale, match)
            recording = replace(recording, unit=unit, details=details)
        else:
            recording = _continuous(source, path, signal, markers, match)
    # Other categories, such as a library's deprecations, say nothing about the file.
    about_file = [each for each in caught if each.category in (RuntimeWarning, UserWarning)]
    said = [" ".join(str(each.message).split()) for each in about_file]
    notes += _notes_on(said, source, recording, path)
    return replace(recording, notes=recording.notes + notes)


def _continuous(raw: Any, path: Path, signal: Signal, markers: Markers, match: Match) -> Recording:
    scale, unit, details = _channels(raw)
    channels = list(details.values())
    triggers = {index_of(c, raw.ch_names, "markers.channel") for c in named_channels(markers)}
    triggers |= {column for column, each in enumerate(channels) if type_of(each) == "stim"}

    by_rate = edf_rates.columns_by_rate(raw)
    if len(by_rate) == 1:
        samples = _samples(raw, scale, path)
        rate = float(raw.info["sfreq"])
    else:
        parts = [_part(raw, columns, scale, path) for columns in by_rate]
        in_use = select_channels(channels, signal, markers).picked
        samples, rate = edf_rates.at_one_rate(parts, in_use, triggers)

    for column in triggers:
        channel = channels[column]
        if channel.unit == "uV" and _is_whole_volts(samples[:, column]):
            samples[:, column] = np.rint(samples[:, column] / 1e6)
            details[channel.name] = replace(channel, unit="")

    if edf_pauses.is_discontinuous(path):
        stamps, annotations = edf_pauses.read_times(path, len(samples), rate)
    else:
        stamps = np.arange(len(samples)) / rate
        annotations = _annotations(raw, path)
    if path.suffix.lower() == ".bdf" and "Status" in raw.ch_names:
        status = samples[:, raw.ch_names.index("Status")]
        annotations += _biosemi_pauses(status, stamps, markers.mask or 0)
    events, spans = split_annotations(annotations, match)
    return Recording(
        samples=samples,
        stamps=stamps,
        rate=rate,
        channels=list(raw.ch_names),
        markers=events,
        unit=unit,
        name=path.stem,
        details=details,
        bad_spans=spans,
    )


def _part(raw: Any, columns: list[int], scale: Array, path: Path) -> edf_rates.Part:
    """Read the channels of one rate."""
    alone = open_with_mne(path, channels=[raw.ch_names[column] for column in columns])
    samples = _samples(alone, scale[columns], path)
    return edf_rates.Part(columns, samples, float(alone.info["sfreq"]))


def _notes_on(said: list[str], source: Any, recording: Recording, path: Path) -> list[str]:
    """Return what the user should know of a file, given what MNE has `said` in reading it."""
    notes = []
    everything = " ".join(said)
    held = len(recording.stamps) / recording.rate
    # MNE's length is wrong if a trigger is faster than the signal. It then warns of a short file.
    has_length = not recording.epoch and len(edf_rates.columns_by_rate(source)) == 1
    promised = (source.n_times - 0.5) / source.info["sfreq"] if has_length else 0
    if held < promised or _DAMAGE.search(everything):
        notes.append(f"{path.name} is cut short; the {held:.1f} s that it holds are used")
    elif (outside := _OUTSIDE.search(everything)) and not edf_pauses.is_discontinuous(path):
        note = f"{path.name}: markers outside the signal are left out ({outside[1]})"
        if path.with_suffix(".vhdr").exists():  # it does not say how long the signal should be
            note += ", so it may be cut short"
        notes.append(note)
    for warning in dict.fromkeys(said):
        if not any(known.search(warning) for known in (_DAMAGE, _OUTSIDE, _HARMLESS)):
            notes.append(f"MNE says of {path.name}: {warning}")
    return notes


def _is_whole_volts(microvolts: Array) -> bool:
    """Return whether a trigger channel holds codes. Some programs give it the unit of the EEG."""
    volts = np.unique(microvolts).astype(float) / 1e6
    codes = np.rint(volts)
    return bool(codes.any() and (np.abs(volts - codes) < 0.05).all())


def _annotations(raw: Any, path: Path) -> list[Annotation]:
    found, suffix = raw.annotations, path.suffix.lower()
    edf = suffix in (".edf", ".bdf")
    labels = [marker_label(text.encode("latin-1") if edf else text) for text in found.description]
    # The formats' own marks for a place at which the recording was stopped.
    join = "0" if is_neuroscan(path) else _JOINS.get(suffix)
    return [
        (float(onset - raw.first_time), float(duration), "boundary" if label == join else label)
        for onset, duration, label in zip(found.onset, found.duration, labels, strict=True)
    ]


def _biosemi_pauses(status: Array, stamps: Array, mask: int) -> list[Annotation]:
    """ActiView sets a bit each time that it goes on saving, unless the bit is part of the codes."""
    is_set = (status.astype(np.int64) & _NEW_EPOCH & ~mask) > 0
    rises = np.flatnonzero(is_set[1:] & ~is_set[:-1]) + 1
    return [(float(stamps[row - 1 : row + 1].mean()), 0.0, "boundary") for row in rises]


def _channels(source: Any) -> tuple[Array, str, dict[str, Channel]]:
    """Return each channel's factor, the unit of those that have none, and the channels."""
    unknown = _units_unknown_to_mne(source)
    details = {}
    factors = []
    for channel in described_by(source.info):
        is_in_volts = channel.unit == "V" and channel.name not in unknown
        if channel.unit == "V":
            channel = replace(channel, unit=unknown.get(channel.name, "uV"))
        details[channel.name] = channel
        factors.append(1e6 if is_in_volts else 1.0)
    magnetic = any(channel.type in ("mag", "grad") for channel in details.values())
    return np.array(factors), "uV" if 1e6 in factors and not magnetic else "", details


def _units_unknown_to_mne(source: Any) -> dict[str, str]:
    """Return the channels of an EDF, BDF or GDF file that MNE takes for volts, though they are not.

    Each has its own unit, or none. MNE has no public way to ask for these.
    """
    header = source._raw_extras[0] if isinstance(source, mne.io.BaseRaw) else {}
    if "n_samps" not in header:
        return {}
    unscaled = compress(source.ch_names, header["units"] == 1)
    units = {name: source._orig_units.get(name, "").replace("n/a", "") for name in unscaled}
    return {name: unit_name(unit) for name, unit in units.items() if unit.upper() != "V"}


def _samples(raw: Any, scale: Array, path: Path) -> Array:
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
    if not done:
        raise UserError(f"{path} holds no samples that can be read. Check that it is whole.")
    return samples[:done]
