"""EDF, BDF, BrainVision, EEGLAB, FIF and whatever else MNE reads."""

import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from stream_realign._arrays import Array
from stream_realign._engine.acquisition.channels import is_trigger_name
from stream_realign._engine.acquisition.markers import Trigger
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._recording import Recording
from stream_realign.config import Markers

_BLOCK_VALUES = 2_000_000
_DAMAGE = ("does not match the file size", "Invalid tag", "outside data range", "truncated")
_BDF_TRIGGER_BITS = 0xFFFF  # BioSemi keeps the amplifier's own status above these


def read_with_mne(path: Path, markers: Markers) -> Recording:
    """Read a file. Volts become microvolts; annotations and trigger channels become markers."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("error"):
        warnings.simplefilter("always")
        raw = _open(path)
        samples, unit = _samples(raw)
    if not len(samples):
        raise UserError(f"{path} holds no samples that can be read.")
    rate, kinds = float(raw.info["sfreq"]), raw.get_channel_types()
    damaged = any(sign in str(warning.message) for warning in caught for sign in _DAMAGE)
    cut = f"{path.name} is cut short; the {len(samples) / rate:.1f} s that it holds are used"
    events = [
        (float(onset - raw.first_time), marker_label(label))
        for onset, label in zip(raw.annotations.onset, raw.annotations.description, strict=True)
    ]
    triggers = [i for i, kind in enumerate(kinds) if kind == "stim"]
    if triggers:
        main = next((i for i in triggers if is_trigger_name(raw.ch_names[i])), triggers[0])
        mask = markers.mask or (_BDF_TRIGGER_BITS if path.suffix.lower() == ".bdf" else None)
        events += [(i / rate, label) for i, label in Trigger(mask).edges(samples[:, main])]
    # The engine knows a trigger channel by its name; one that it would not know must go.
    names = [
        name if i not in triggers or is_trigger_name(name) or markers.channel in (name, i) else None
        for i, name in enumerate(raw.ch_names)
    ]
    if None in names:
        samples = _without_columns(samples, [name is not None for name in names])
    return Recording(
        samples=samples,
        stamps=np.arange(len(samples)) / rate,
        rate=rate,
        channels=[name for name in names if name is not None],
        markers=sorted(events, key=lambda event: event[0]),
        unit=unit,
        name=path.stem,
        notes=[cut] if damaged or len(samples) < raw.n_times else [],
    )


def _open(path: Path) -> Any:
    if path.suffix.lower() in (".eeg", ".vmrk") and path.with_suffix(".vhdr").exists():
        path = path.with_suffix(".vhdr")
    if path.suffix.lower() == ".fdt":
        path = path.with_suffix(".set")
    try:
        return mne.io.read_raw(path, preload=False, verbose="warning")
    except Exception as error:  # MNE's readers raise whatever their parsing runs into
        raise UserError(
            f"Cannot read {path}: {str(error).strip() or type(error).__name__} (Formats: XDF, EDF, "
            "BDF, BrainVision, EEGLAB, FIF, BCI2000, CSV and TSV; keep a format's files together.)"
        ) from None


def _samples(raw: Any) -> tuple[Array, str]:
    """Read in blocks, as far as the file goes, so that only one float32 copy is ever held."""
    kinds = raw.get_channel_types()
    volts = np.array([c["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V for c in raw.info["chs"]])
    volts &= np.array(kinds) != "stim"
    samples = np.empty((raw.n_times, len(kinds)), np.float32)
    done, block = 0, max(1, _BLOCK_VALUES // len(kinds))
    while done < len(samples) and block:
        stop = min(done + block, len(samples))
        try:
            samples[done:stop] = raw.get_data(start=done, stop=stop).T * np.where(volts, 1e6, 1)
            done = stop
        except Exception:  # past the end of a truncated file: close in on where it ends
            block //= 2
    magnetic = {"mag", "grad"} & set(kinds)
    return samples[:done], "uV" if volts.any() and not magnetic else ""


def _without_columns(samples: Array, keep: list[bool]) -> Array:
    """Move the kept columns to the front, in place."""
    for start in range(0, len(samples), 10_000):
        rows = samples[start : start + 10_000]
        rows[:, : sum(keep)] = rows[:, keep]
    return samples[:, : sum(keep)]
