"""The messages that the engine emits and subscribers receive. All times are seconds.

`run` and `seq` are filled in when a message is published or written; the engine leaves them blank.
"""

from typing import Any, ClassVar, Literal

import msgspec

SCHEMA = 1


class _Frozen(msgspec.Struct, frozen=True, kw_only=True):
    pass


class Message(_Frozen, frozen=True, kw_only=True):
    """What every message carries. `seq` counts from 1 for each topic within a `run`."""

    topic: ClassVar[str]
    schema: int = SCHEMA
    run: str = ""
    seq: int = 0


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


class Onset(Message, frozen=True, kw_only=True):
    """A channel's broadband envelope has crossed its threshold."""

    topic = "onset"
    channel: str
    time: float
    z: float
    trial: int | None = None
    latency: float | None = None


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


class Template(Message, frozen=True, kw_only=True):
    """A condition's current waveforms, in the signal's unit.

    With `align`, `arrays` holds:

    - `times` (times,): from the marker, `1 / rate` apart
    - `realigned` (components, channels, times), in the order of `anchors`
    - `average` (channels, times): the plain, marker-locked average
    - `matched_filter` (channels, taps) at `rate`; its first tap lies at `filter_start`. On noise
      its score exceeds z about `noise_rate * exp(-z**2 / 2)` times a second
    - `traces` (trials, trace times): recent single trials on `trace_channel`, at `trace_times`
    - `shifts` (trials, components): how far each of those trials lies after the template

    With `onsets`, it holds `envelope` (envelope channels, envelope times), the onset-locked
    average in z, and `envelope_times`.
    """

    topic = "template"
    condition: str
    version: int
    trials: int
    channels: list[str]
    unit: str = ""
    feature: str = "potential"
    rate: float | None = None
    anchors: dict[str, float] = {}
    windows: dict[str, tuple[float, float]] = {}
    filter_start: float | None = None
    noise_rate: float | None = None
    trace_channel: str | None = None
    envelope_channels: list[str] = []
    arrays: dict[str, Any] = {}


class Ongoing(Message, frozen=True, kw_only=True):
    """A trial less its fitted components. `arrays`: `times`, and `ongoing` (channels, times)."""

    topic = "ongoing"
    trial: int
    condition: str
    arrays: dict[str, Any] = {}


class Quality(Message, frozen=True, kw_only=True):
    """Whether realignment helps.

    The TAVs are those of the current window of trials. `p_value` and `verdict` come from the latest
    test, made when `tested_at` trials had been learned, in which `tested_dtav` met `null_dtav`.
    Those two are shares of the TAV of the whitened trials.
    """

    topic = "quality"
    condition: str
    trials: int
    method: str
    tav_before: float | None = None
    tav_after: float | None = None
    dtav: float | None = None
    p_value: float | None = None
    verdict: Literal["calibrating", "aligned", "no_gain"] = "calibrating"
    jitter_sd: dict[str, float] = {}
    tested_at: int | None = None
    tested_dtav: float | None = None
    null_dtav: list[float] = []
    tuned: dict[str, Any] | None = None


class NetworkChannel(_Frozen, frozen=True, kw_only=True):
    """A task-related channel. `threshold` is in z; the hit rates are shares of trials."""

    threshold: float
    task_hit_rate: float
    baseline_hit_rate: float
    p_screen: float
    p_hits: float
    median_onset: float


class Network(Message, frozen=True, kw_only=True):
    """A condition's task-related channels, in order of onset."""

    topic = "network"
    condition: str
    trials: int
    channels: dict[str, NetworkChannel] = {}


class Detection(Message, frozen=True, kw_only=True):
    """A response found in the continuous signal. `time` is that of the first component's anchor."""

    topic = "detection"
    condition: str
    time: float
    score: float
    threshold: float
    version: int
