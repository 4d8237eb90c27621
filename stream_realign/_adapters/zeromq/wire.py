"""Messages as ZeroMQ frames: the topic, a JSON header, then the arrays that it describes."""

import math
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from stream_realign import messages
from stream_realign._errors import UserError
from stream_realign.messages import SCHEMA, Message

KINDS: dict[str, type[Message]] = {
    kind.topic: kind
    for kind in vars(messages).values()
    if isinstance(kind, type) and issubclass(kind, Message) and kind is not Message
}
# Each of these makes the last one about the same subject moot. The other topics are events.
SUMMARIES = ("template", "network", "quality", "contrast", "status")
_ENCODER = msgspec.json.Encoder()  # writes NaN as null


def subject(message: Message) -> tuple[object, ...]:
    """Return what a summary is about. A newcomer is sent the latest on each subject."""
    if isinstance(message, messages.Contrast):
        return message.topic, *message.conditions, message.component
    return message.topic, getattr(message, "condition", "")


def encode(message: Message) -> list[bytes]:
    """Return the frames of a message."""
    header: dict[str, Any] = {"topic": message.topic} | msgspec.structs.asdict(message)
    frames = []
    if "arrays" in header:
        described = []
        for name, values in header["arrays"].items():
            dtype = values.dtype.newbyteorder("<")
            described.append({"name": name, "dtype": dtype.str, "shape": values.shape})
            frames.append(values.astype(dtype, copy=False).tobytes())
        header["arrays"] = described
    return [message.topic.encode(), _ENCODER.encode(header), *frames]


def decode(frames: Sequence[bytes]) -> Message | None:
    """Return the message, or None if its topic is one that a later version has added."""
    try:
        header = msgspec.json.decode(frames[1], type=dict[str, Any])
        described = header.get("arrays", [])
        pairs = zip(described, frames[2:], strict=True)
        return from_header(header, {about["name"]: _array(about, frame) for about, frame in pairs})
    except UserError:
        raise
    except (IndexError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise UserError(
            f"This is not a stream-realign message ({error}). Check the address."
        ) from None


def from_header(header: dict[str, Any], arrays: dict[str, Any]) -> Message | None:
    """Return the typed message of a decoded header."""
    if header["schema"] != SCHEMA:
        raise UserError(
            f"The message has schema {header['schema']!r}; upgrade stream-realign to read it."
        )
    kind = KINDS.get(header["topic"])
    return msgspec.convert(header | {"arrays": arrays}, kind) if kind else None


def _array(about: dict[str, Any], frame: bytes) -> Any:
    if about["dtype"] not in ("<f4", "<f8") or math.prod(about["shape"]) < 0:
        raise ValueError("an array is not of floats")
    return np.frombuffer(frame, about["dtype"]).reshape(about["shape"])


class Sequencer:
    """Stamps messages with their run, and numbers them within each topic."""

    def __init__(self, run: str) -> None:
        self.run = run
        self.last: dict[str, int] = {}

    def stamp(self, message: Message) -> Message:
        fields: dict[str, Any] = {}
        if isinstance(message, messages.Status):
            fields["sequence"] = {t: seq for t, seq in self.last.items() if t != message.topic}
        self.last[message.topic] = seq = self.last.get(message.topic, 0) + 1
        return msgspec.structs.replace(message, run=self.run, seq=seq, **fields)
