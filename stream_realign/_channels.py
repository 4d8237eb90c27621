"""What a source says about one of its channels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """A channel as its file or stream describes it."""

    name: str
    type: str = ""  # as the source spells it, such as "EEG", "eog" or "TRIG"; empty if not given
    bad: bool = False  # marked so by the source
    position: tuple[float, float, float] | None = None  # metres, in MNE's head frame
