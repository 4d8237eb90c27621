"""What live and recorded streams have in common: how one is chosen, and how it is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign.config import Stream

Role = Literal["signal", "markers"]
SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6}


@dataclass(frozen=True)
class Description:
    """A stream as its header tells it."""

    name: str
    type: str
    source_id: str
    channels: int
    rate: float  # 0 if irregular
    numeric: bool
    handle: Any = field(default=None, compare=False)  # whatever opens it

    def suits(self, role: Role) -> bool:
        """Return whether it looks like a stream of that role."""
        marked = any(word in self.type.casefold() for word in ("marker", "event", "annotation"))
        return (self.numeric and self.rate > 0 and not marked) == (role == "signal")

    def __str__(self) -> str:
        pace = f"{self.rate:g} Hz" if self.rate else "irregular"
        return (
            f"name: {self.name!r}, type: {self.type!r}, source_id: {self.source_id!r} "
            f"({self.channels} channels, {pace})"
        )


def matching(streams: Sequence[Description], wanted: Stream, role: Role) -> list[Description]:
    """Return the streams that the config asks for; with nothing asked, those that suit the role."""
    found = [
        stream
        for stream in streams
        if wanted.name in (None, stream.name)
        and wanted.source_id in (None, stream.source_id)
        and (wanted.type is None or wanted.type.casefold() == stream.type.casefold())
    ]
    suited = [stream for stream in found if stream.suits(role)]
    return suited or (found if wanted.name or wanted.type or wanted.source_id else [])


def only(found: Sequence[Description], role: Role) -> Description:
    """Return the one stream, or ask for a choice."""
    if len(found) > 1:
        raise UserError(
            f"{len(found)} streams fit `{role}`:{bullets(found)}\n"
            f"Choose one with `{role}.name` or `{role}.source_id`."
        )
    if role == "signal" and not (found[0].numeric and found[0].rate > 0):
        raise UserError(
            f"`signal` names a stream of text or without a regular rate:{bullets(found)}\n"
            "Name the amplifier's stream instead."
        )
    return found[0]


def bullets(streams: Sequence[Description]) -> str:
    return "".join(f"\n  - {stream}" for stream in streams) or " none"


def label_of(
    values: Sequence[Any], names: Sequence[str], stream: Description, match: Callable[[str], Any]
) -> str | None:
    """Return the label of a marker stream's sample: the first reading of it that is a condition's.

    Any channel's value may be the label. In a one-hot stream the label is the name of the channel
    that is not 0. A numeric stream at a regular rate, or with several channels, idles at 0.
    """
    labels = [marker_label(value) for value in values]
    idle = ("", "0", "nan") if stream.numeric and (stream.rate or len(values) > 1) else ("",)
    active = [i for i, label in enumerate(labels) if label not in idle]
    readings = [labels[i] for i in active]
    if stream.numeric:
        hot = [names[i] for i in active]
        one_hot = stream.type.casefold() == "annotations"
        readings = hot if one_hot else readings + hot
    return next((label for label in readings if match(label)), readings[0] if readings else None)
