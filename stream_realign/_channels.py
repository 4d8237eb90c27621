"""What a source says about one of its channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array

Position = tuple[float, float, float]  # metres, in MNE's head frame


@dataclass(frozen=True)
class Channel:
    """A channel as its file or stream describes it."""

    name: str
    type: str = ""  # as the source spells it, such as "EEG", "eog" or "TRIG"; empty if not given
    bad: bool = False  # marked so by the source
    position: Position | None = None
    unit: str = ""  # empty if it is the signal's


def unit_name(unit: str) -> str:
    """Return `uV` for every spelling of it, and any other unit as it is."""
    micro = unit.strip().lower() in ("uv", "µv", "μv", "microvolt", "microvolts")
    return "uV" if micro else unit


def places_by_name(wanted: Sequence[str], among: Sequence[str]) -> Array:
    """Return where each wanted channel lies among some others, in any letter case, or -1."""
    places = {name.casefold(): i for i, name in enumerate(among)} | {
        n: i for i, n in enumerate(among)
    }
    return np.array([places.get(name, places.get(name.casefold(), -1)) for name in wanted], int)


def common_channels(caps: Sequence[Sequence[str]], fewest: int = 1) -> tuple[list[str], Array]:
    """Return the channels that half of some caps have, and their `places_by_name` in each.

    At least the `fewest` caps must have them.
    """
    names: dict[str, str] = {}
    for name in (name for cap in caps for name in cap):
        names.setdefault(name.casefold(), name)
    places = np.array([places_by_name(list(names.values()), cap) for cap in caps])
    common = (places >= 0).sum(axis=0) >= max(len(caps) / 2, fewest)
    return np.array(list(names.values()))[common].tolist(), places[:, common]
