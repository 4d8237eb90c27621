"""What live and recorded streams have in common: how they are chosen, and how they are read."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign.config import Stream

Role = Literal["signal", "markers"]
Match = Callable[[str], Any]  # gives None for a label that the config has no use for
SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
LATENCIES = "Latencies"  # how the types of our own streams begin. They are never read back
_SURELY_BRAIN = 6  # the highest rank

# Patterns for the words of a stream's type or name.
_BRAIN = re.compile(r"\b([is]?eeg|ecog|meg|lfp|exg|dbs)\b")
_BODY = re.compile(r"\b(emg|eog|e[ck]g|f?nirs)\b")
_EVENTS = re.compile(r"marker|event|annotation|trigger|\b(trig|stim[a-z]*|ttl|tags?|codes?)\b")
_SENSOR = re.compile(
    r"\b(acc|accel[a-z]*|gyro?[a-z]*|magnetometer|imu|motion|mocap|orientation|position|pose|gaze"
    r"|eye[a-z]*|pupil[a-z]*|ppg|pulse|heart[a-z]*|hrv?|rr|ibi|gsr|eda|resp|respiration|temp"
    r"|temperature|force|audio|video[a-z]*|frames?|mouse|joystick|battery|telemetry|quality"
    r"|impedances?|bands?|power|fft|psd|metrics|aux|sensors?)\b"
)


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
    floats: bool = field(default=False, compare=False)  # its format is float32 or double64

    def suits(self, role: Role) -> bool:
        """Return whether it may take that role without being named."""
        return self._carries_markers() if role == "markers" else self.rank > 0

    @property
    def is_ours(self) -> bool:
        return self.type.partition("/")[0] == LATENCIES

    @property
    def rank(self) -> int:
        """How surely it is the brain signal: the higher the surer, and 0 if it cannot be."""
        kind, name = _words(self.type), _words(self.name)
        if not self.numeric or self._carries_markers() or _SENSOR.search(kind):
            return 0
        if _BRAIN.search(kind):
            # Some programs give every stream of a headset its type, and tell them apart by name.
            if _SENSOR.search(name) and not _BRAIN.search(name):
                return 3 if self.rate else 0
            return _SURELY_BRAIN if self.rate else 5
        if _BRAIN.search(name) and not _SENSOR.search(name) and (self.rate or self.channels > 1):
            return 4 if self.rate else 1
        if not self.rate:
            return 0
        return 1 if _BODY.search(kind) or _SENSOR.search(name) else 2

    def _carries_markers(self) -> bool:
        kind, name = _words(self.type), _words(self.name)
        if _EVENTS.search(kind):
            return True
        if _SENSOR.search(kind) or self.is_ours:
            return False
        if not self.numeric:
            return True
        if self.rate:
            return False
        if self.channels > 1:
            return bool(_EVENTS.search(name)) and not _BRAIN.search(kind)
        measured = _SENSOR.search(name) or (self.floats and kind)
        return bool(_EVENTS.search(name) or not measured)

    def __str__(self) -> str:
        pace = f"{self.rate:g} Hz" if self.rate else "irregular"
        return (
            f"name: {self.name!r}, type: {self.type!r}, source_id: {self.source_id!r} "
            f"({self.channels} channels, {pace})"
        )


def _words(text: str) -> str:
    """Split at punctuation, digits and capitals, and keep the unsplit words too: `ECoG`."""
    patterns = r"[A-Za-z]+", r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+"
    return " ".join(word for pattern in patterns for word in re.findall(pattern, text)).casefold()


def is_brain_type(kind: str) -> bool:
    """Return whether a stream's type names a brain signal."""
    return bool(_BRAIN.fullmatch(kind.casefold()))


def is_one_hot(stream: Description) -> bool:
    """Return whether a stream's values are no labels: mne-lsl sends each annotation's duration."""
    return stream.numeric and stream.type.casefold() == "annotations"


def is_named(wanted: Stream) -> bool:
    """Return whether the config says anything of which stream it wants."""
    return bool(wanted.name or wanted.type or wanted.source_id)


def matching(streams: Sequence[Description], wanted: Stream, role: Role) -> list[Description]:
    """Return the streams that fit the config: all for `markers`, the likeliest for `signal`.

    A stream that does not suit the role, such as a gyroscope's or an eye tracker's, fits only if
    the config names it and no other.
    """
    found = [
        stream
        for stream in streams
        if wanted.name in (None, stream.name)
        and wanted.source_id in (None, stream.source_id)
        and (wanted.type is None or wanted.type.casefold() == stream.type.casefold())
        and not stream.is_ours
    ]
    suited = [stream for stream in found if stream.suits(role)]
    if role == "signal":
        best = max((stream.rank for stream in suited), default=0)
        suited = [stream for stream in suited if stream.rank == best]
    if suited or not is_named(wanted):
        return suited
    # A headset's streams share a name: its EEG is not markers just because its markers are late.
    shared = role == "markers" and wanted.type is None
    return [] if shared and any(stream.rank >= _SURELY_BRAIN for stream in found) else found


def only(found: Sequence[Description], role: Role) -> Description:
    """Return the one stream, or ask for a choice."""
    if len(found) > 1:
        keys = [key for key in ("name", "type", "source_id") if _differ(found, key)]
        cure = " or ".join(f"`{role}.{key}`" for key in keys)
        raise UserError(
            f"{len(found)} streams fit `{role}`:{bullets(found)}\n"
            + (f"Choose one with {cure}." if keys else "Give each source a name of its own.")
        )
    if role == "signal" and not found[0].numeric:
        raise UserError(
            f"`signal` names a stream of text:{bullets(found)}\n"
            "Name the amplifier's stream instead."
        )
    return found[0]


def _differ(streams: Sequence[Description], key: str) -> bool:
    return len({getattr(stream, key) for stream in streams}) > 1


def bullets(streams: Sequence[Description]) -> str:
    return "".join(f"\n  - {stream}" for stream in streams) or " none"


def measured_rate(stamps: Array) -> float:
    """Return the rate in Hz that stamps in seconds show, through bursts and gaps; 0 if none."""
    stamps = stamps[np.isfinite(stamps)]
    if len(stamps) < 2:
        return 0.0
    reach = min(1024, max(1, len(stamps) // 8))  # far enough to see past bursts, yet to miss gaps
    spans = np.sort(stamps[reach:] - stamps[:-reach])
    usual = spans[len(spans) // 2]
    if not 1e-9 < usual < 1e12:
        return 0.0
    # Bursts make the spans take a few values, of which the median is one; their mean lies between.
    spread = max(3 * np.median(np.abs(spans - usual)), min(0.1, usual / 4) * _bunched(stamps))
    rate = reach / float(spans[np.abs(spans - usual) <= min(spread, 0.9 * usual)].mean())
    return float(round(rate)) if abs(round(rate) / rate - 1) < 0.002 else float(f"{rate:.6g}")


def _bunched(stamps: Array) -> bool:
    low, high = np.percentile(np.diff(stamps), [10, 99])
    return bool(high > 3 * low)
