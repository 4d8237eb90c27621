"""What the sections of a config share."""

from typing import Annotated

import msgspec
from msgspec import Meta

from stream_realign._limits import MAX_WINDOW

_Time = Annotated[float, Meta(ge=-MAX_WINDOW, le=MAX_WINDOW)]
_Shift = Annotated[float, Meta(ge=0, le=MAX_WINDOW)]
_Hertz = Annotated[float, Meta(gt=0, le=50_000)]


class _Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


def _require_rising(name: str, pair: tuple[float, float] | None) -> None:
    if pair is not None and not pair[0] < pair[1]:
        raise ValueError(f"`{name}` must be [low, high] with low below high, not {list(pair)}")
