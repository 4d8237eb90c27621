"""The messages about single trials."""

from typing import Any, Literal

from stream_realign.messages._base import Message, _Frozen


class ComponentEstimate(_Frozen, frozen=True, kw_only=True):
    """One component in one trial. `latency` runs from the marker to the component's anchor."""

    latency: float | None = None
    interval: tuple[float, float] | None = None
    amplitude: float | None = None
    p_response: float | None = None


class Trial(Message, frozen=True, kw_only=True):
    """The outcome of one matched marker."""

    topic = "trial"
    trial: int
    condition: str
    marker: str
    time: float
    status: Literal["ok", "calibrating", "rejected"]
    reason: str | None = None
    components: dict[str, ComponentEstimate] = {}
    onsets: dict[str, float] = {}
    crossings: dict[str, float] = {}
    outliers: list[str] = []
    phases: dict[str, float] = {}
    onset_intervals: dict[str, tuple[float, float]] = {}
    p_burst: dict[str, float] = {}
    sample: float | None = None


class Early(Message, frozen=True, kw_only=True):
    """A trial's estimates from the signal so far, sent once waiting would add little."""

    topic = "early"
    trial: int
    condition: str
    components: dict[str, ComponentEstimate] = {}
    elapsed: float


class Ongoing(Message, frozen=True, kw_only=True):
    """A trial less its fitted components. `arrays`: `times`, and `ongoing` (channels, times)."""

    topic = "ongoing"
    trial: int
    condition: str
    arrays: dict[str, Any] = {}
