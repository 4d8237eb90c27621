"""Where electrodes lie: as the source says, or else as their standard names say."""

import re
from functools import cache

from stream_realign._channels import Position
from stream_realign.messages import Template

_STANDARD_SHARE = 0.75  # of the names; a grid's "C1" to "C64" hold a few standard ones by chance
_DECORATION = re.compile(r"^(eeg|raw)[ _-]*|[ _-]+(ref|le|avg|a[12]|m[12])$|\.+$")


def channel_types(template: Template) -> dict[str, str]:
    """Return each channel's type as the source gave it, or "" where it did not."""
    return dict(
        zip(template.channels, template.channel_types or [""] * len(template.channels), strict=True)
    )


def positions_of(template: Template) -> dict[str, Position]:
    """Return the known positions. Standard ones are used only if the source has none."""
    known = {c: template.positions[c] for c in template.channels if c in template.positions}
    scalp = [name for name, kind in channel_types(template).items() if kind in ("eeg", "")]
    return known or standard_positions(scalp)


def standard_positions(names: list[str]) -> dict[str, Position]:
    """Return the 10-05 positions of names such as "Cz", "Fc5." or "EEG FP1-REF".

    There are none unless most of the names are standard.
    """
    plain = {name: _DECORATION.sub("", name.strip().lower()) for name in names}
    if not any(re.fullmatch(r"[afctpoinm]{1,3}(z|\d\d?h?)", name) for name in plain.values()):
        return {}  # without importing MNE
    standard = _standard()
    found = {name: standard[key] for name, key in plain.items() if key in standard}
    return found if len(found) >= _STANDARD_SHARE * len(names) else {}


@cache
def _standard() -> dict[str, Position]:
    import mne

    renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # in MNE 1.13
    montage = mne.channels.make_standard_montage("colin27_1005" if renamed else "standard_1005")
    montage.apply_trans(mne.channels.compute_native_head_t(montage), verbose="error")
    places = montage.get_positions()["ch_pos"]
    return {name.lower(): tuple(place.tolist()) for name, place in places.items()}
