"""The messages about what has been learned from many trials."""

from typing import Any, Literal

from stream_realign.messages._base import Message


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
    channel_types: list[str] = []  # MNE's names, for each of `channels`; "" where unknown
    positions: dict[str, tuple[float, float, float]] = {}  # metres, in MNE's head frame
    nave: dict[str, int] = {}  # how many trials `average` and `realigned` are worth
    shifted: bool = True  # False: realigning did not help, and `realigned` is marker-locked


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
    response: Literal["calibrating", "present", "not_found"] = "calibrating"
    peak: dict[str, float] = {}  # each component's mean latency
    peak_interval: dict[str, tuple[float, float]] = {}  # 90 %
    jitter: dict[str, float] = {}  # the SD of each component's true latency
    jitter_interval: dict[str, tuple[float, float]] = {}
    auc: float | None = None
    auc_interval: tuple[float, float] | None = None
    auc_settled: bool | None = None  # whether more calibration is expected to add little


class Contrast(Message, frozen=True, kw_only=True):
    """The second condition's mean latency less the first's."""

    topic = "contrast"
    conditions: tuple[str, str]
    component: str
    difference: float | None = None
    interval: tuple[float, float] | None = None
    p_value: float | None = None
    trials: tuple[int, int] = (0, 0)
