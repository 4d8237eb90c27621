"""What a source says about one of its channels."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from stream_realign._arrays import Array

Position = tuple[float, float, float]  # metres, in MNE's head frame
_POWERS_OF_VOLTS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from the 10-20 to the 10-10 system


@dataclass(frozen=True)
class Channel:
    """A channel as its file or stream describes it."""

    name: str
    type: str = ""  # as the source spells it, such as "EEG", "eog" or "TRIG"; empty if not given
    bad: bool = False  # marked so by the source
    position: Position | None = None
    unit: str = ""  # empty if it is the signal's


def unit_name(unit: str) -> str:
    """Return `uV` for every spelling of it, a name for a power of ten, and any other as it is."""
    micro = unit.strip().lower() in ("uv", "µv", "μv", "microvolt", "microvolts")
    return "uV" if micro else _POWERS_OF_VOLTS.get(unit, unit)


def places_by_name(wanted: Sequence[str], among: Sequence[str]) -> Array:
    """Return where each wanted channel lies among some others, in any letter case, or -1."""
    places = {name.casefold(): i for i, name in enumerate(among)}
    if not (_has_both_names(places) or _has_both_names({name.casefold() for name in wanted})):
        for old, new in _RENAMED.items():
            if old in places or new in places:
                places[old] = places[new] = places[old if old in places else new]
    places |= {name: i for i, name in enumerate(among)}
    return np.array([places.get(name, places.get(name.casefold(), -1)) for name in wanted], int)


def _has_both_names(names: Container[str]) -> bool:
    """Then they are not those of a cap, but contacts of a strip, such as T1 to T8."""
    return any(old in names and new in names for old, new in _RENAMED.items())


def common_channels(caps: Sequence[Sequence[str]], fewest: int = 1) -> tuple[list[str], Array]:
    """Return the channels that half of some caps have, and their `places_by_name` in each.

    At least the `fewest` caps must have them.
    """
    names: list[str] = []
    for cap in caps:
        names += compress(cap, places_by_name(cap, names) < 0)
    places = np.array([places_by_name(names, cap) for cap in caps])
    common = (places >= 0).sum(axis=0) >= max(len(caps) / 2, fewest)
    return list(compress(names, common)), places[:, common]
