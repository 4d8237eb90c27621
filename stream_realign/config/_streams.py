"""The `signal` and `markers` sections."""

from typing import Annotated, Literal

from msgspec import Meta

from stream_realign.config._base import _Hertz, _Section


class Stream(_Section, frozen=True, kw_only=True):
    """Which stream to take, and how to read its time stamps."""

    name: str | None = None
    type: str | None = None
    source_id: str | None = None
    clock: Literal["lsl", "unix"] = "lsl"
    time_unit: Literal["s", "ms", "us"] = "s"


class Signal(Stream, frozen=True, kw_only=True):
    """The signal stream. Channels are names, or indices from 0. `rate` is for files without one."""

    channels: list[str | int] | None = None
    exclude: list[str | int] = []
    rate: _Hertz | None = None


class Markers(Stream, frozen=True, kw_only=True):
    """The markers: a stream, a trigger `channel`, an events `file` or BCI2000 `states`."""

    offset: float = 0.0
    channel: str | int | None = None
    mask: Annotated[int, Meta(ge=1, lt=2**32)] | None = None
    file: str | None = None
    column: str | None = None
    states: list[str] | None = None
