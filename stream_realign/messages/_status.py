"""The health of the service."""

from typing import Any, Literal

from stream_realign.messages._base import Message


class Status(Message, frozen=True, kw_only=True):
    """The health of the service."""

    topic = "status"
    state: Literal["waiting", "running", "stalled", "stopped"]
    streams: dict[str, dict[str, Any]] = {}
    rate: float | None = None
    lag: float | None = None
    processing: dict[str, float] = {}
    counts: dict[str, int] = {}
    unmatched: dict[str, int] = {}
    frozen: bool = False
    warnings: list[str] = []
    control: str | None = None  # the control socket's address
    sequence: dict[str, int] = {}  # the last `seq` of every other topic
    channels: list[str] = []  # those that are analysed
    left_out: dict[str, str] = {}  # every other channel, with the reason
