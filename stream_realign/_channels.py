"""What a source says about one of its channels."""

from dataclasses import dataclass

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
