"""What MNE says of a recording's channels, for files and for `mne.Epochs` alike."""

from typing import Any

import numpy as np

from stream_realign._adapters.stream_header import in_metres
from stream_realign._channels import Channel
from stream_realign._validation import listing

_UNITS = {"V": "V", "T": "T", "T_M": "T/m", "V_M2": "V/m²", "MOL": "mol/L"}  # by FIF's names


def described_by(info: Any) -> list[Channel]:
    """MEG sensors are placed in the device's frame, not the head's, and get no position."""
    from mne.io.constants import FIFF

    places = in_metres(
        [
            ch["loc"][:3] if ch["coord_frame"] == FIFF.FIFFV_COORD_HEAD else [np.nan] * 3
            for ch in info["chs"]
        ]
    )
    units, channels = {FIFF[f"FIFF_UNIT_{key}"]: unit for key, unit in _UNITS.items()}, []
    for ch, kind, place in zip(info["chs"], info.get_channel_types(), places, strict=True):
        unit = "" if kind == "stim" else units.get(ch["unit"], "")
        channels.append(Channel(ch["ch_name"], kind, ch["ch_name"] in info["bads"], place, unit))
    return channels


def apply_projectors(source: Any) -> list[str]:
    """Apply a `Raw`'s or an `Epochs`' unapplied projectors, as `mne.Epochs` does, and say so."""
    if not (waiting := [p["desc"] for p in source.info["projs"] if not p["active"]]):
        return []
    source.apply_proj(verbose="error")
    return [f"the file's projectors are applied: {listing(waiting)}"]
