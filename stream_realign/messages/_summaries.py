"""The messages about what has been learned from many trials."""

from typing import Any, Literal

import msgspec

from stream_realign.messages._base import Message


class Template(Message, frozen=True, kw_only=True):
    """A condition's current waveforms, in the signal's unit.

    ``realigned``, ``matched_filter`` and the anchors are the calibration's, and do not change while
    it is frozen. The averages and traces always come from this session's trials.

    Attributes
    ----------
    condition : str
        The condition's name.
    version, trials : int
        A number that rises whenever the calibration changes, and how many trials that has learned.
    channels, channel_types : list of str
        The channels' names, and their types as MNE names them; "" where unknown.
    positions : dict of str to tuple of float
        By channel, metres in MNE's head frame, where known.
    unit, feature : str
        The signal's unit, empty if it is unknown or the channels' differ, and ``align.feature``.
    channel_units : list of str
        Each channel's unit.
    rate : float or None
        The sampling rate of the arrays, in Hz.
    anchors, windows : dict
        By component, the time of its main peak, and its window.
    moving : dict
        For each component whose window also holds a ``locked`` part, the span of the wave that is
        timed.
    baseline : tuple of float or None
        In the final analysis, the span that the averages count from.
    nave : dict of str to int
        How many trials ``average`` holds, and how many ``realigned`` is worth.
    shifted : bool
        False while realigning is not known to help, and ``realigned`` is locked to the marker.
    filter_start, noise_rate : float or None
        The time of the matched filter's first tap. On noise its score exceeds z about ``noise_rate
        * exp(-z**2 / 2)`` times a second.
    roughness : tuple of float or None
        The range of the score's median absolute second difference in the calibration. Beyond it,
        the noise has changed in proportion.
    early_start : float or None
        The time of the first tap of ``early_filter``, which ends sooner.
    rest : float
        The seconds of rest on which ``noise_rate`` was checked.
    band, notches, reference, unreferenced
        How the envelope is made, if there is one: its band and its notches in Hz, what is
        subtracted from each channel, and the channels that have no part in that.
    trace_channel : str or None
        The channel of ``traces``.
    envelope_channels : list of str
        The channels of ``envelope``.
    arrays : dict of str to ndarray
        With `align`: ``times``, ``realigned`` (components, channels, times), ``locked``,
        ``average``, ``matched_filter``, ``traces``, ``shifts`` and others. With `onsets`:
        ``envelope`` and ``envelope_times``. The manual's page on the wire protocol describes each.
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
    channel_types: list[str] = []
    positions: dict[str, tuple[float, float, float]] = {}
    nave: dict[str, int] = {}
    shifted: bool = True
    channel_units: list[str] = []
    roughness: tuple[float, float] | None = None
    moving: dict[str, tuple[float, float]] = {}
    baseline: tuple[float, float] | None = None
    early_start: float | None = None
    rest: float = 0.0
    band: tuple[float, float] | None = None
    notches: list[float] = []
    reference: str | None = None
    unreferenced: list[str] = []


class Quality(Message, frozen=True, kw_only=True):
    """Whether there is a response, whether realigning it helps, and its mean latency and jitter.

    All of it comes from this session's trials, whatever calibration was loaded or frozen. A
    session's last one is the final analysis, as `realign` would give it.

    Attributes
    ----------
    condition, method : str
        The condition's name, and ``align.method``.
    trials, tested_at : int
        How many of this session's trials were kept, and how many the verdict rests on.
    response : {"calibrating", "present", "not_found"}
        Whether anything is locked to the marker.
    verdict : {"calibrating", "aligned", "no_gain"}
        Whether the estimates remove jitter. It is safe to act on at any moment.
    p_value : float or None
        Of there being no jitter; valid however often it is looked at.
    peak, peak_interval : dict
        By component, the mean latency and its 90 % interval, once a response is present.
    peak_channel, amplitude : dict
        By component, the channel on which the peak is read, and its size there in that channel's
        unit. A component that has no peak in its window is in neither these nor `peak`.
    plain_peak, plain_amplitude : dict of str to float
        The time and size of that peak in the plain, marker-locked average.
    area_latency, mean_amplitude, area_channel : dict
        By component, the time that halves the plain average's area of the peak's polarity in the
        window, that average's mean there, and the channel of both.
    noise_share : float or None
        The share of the calibration's template's power that is noise.
    anchor_settled : bool
        Whether the anchors of the published latencies are held. Until then they may move.
    model_weight : float
        From 0 to 1: how much of the present template is a loaded calibration's.
    timed : bool
        False for ``classify.other``, which has an average and no latencies.
    warnings : list of str
        Sentences on why a figure is missing or doubtful.
    jitter, jitter_interval : dict
        Likewise the SD of the true latency.
    jitter_sd : dict of str to float
        The SD of the estimates, which is smaller.
    tav_before, tav_after, dtav : float or None
        The variance across the recent trials before and after realignment, and the difference.
    tested_dtav : float or None
        The dTAV after whitening, as a share of the variance.
    auc, auc_interval, auc_settled
        With `classify`, the running AUC, its 90 % interval, and whether more calibration is
        expected to add little.
    tuned : dict or None
        The options that ``align.tune`` picked.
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
    tuned: dict[str, Any] | None = None
    response: Literal["calibrating", "present", "not_found"] = "calibrating"
    peak: dict[str, float] = {}
    peak_interval: dict[str, tuple[float, float]] = {}
    jitter: dict[str, float] = {}
    jitter_interval: dict[str, tuple[float, float]] = {}
    auc: float | None = None
    auc_interval: tuple[float, float] | None = None
    auc_settled: bool | None = None
    peak_channel: dict[str, str] = {}
    amplitude: dict[str, float] = {}
    plain_peak: dict[str, float] = {}
    plain_amplitude: dict[str, float] = {}
    anchor_settled: bool = False
    warnings: list[str] = []
    model_weight: float = 0.0
    timed: bool = True
    area_latency: dict[str, float] = {}
    mean_amplitude: dict[str, float] = {}
    area_channel: dict[str, str] = {}
    noise_share: float | None = None


class Contrast(Message, frozen=True, kw_only=True):
    """The second condition's mean latency less the first's.

    Attributes
    ----------
    conditions : tuple of str
        A pair from ``align.contrasts``.
    component : str
        The component's name.
    difference, interval, p_value
        The unshrunk difference, its 90 % interval, and the p-value of no difference. They are None
        unless each condition has a response and a peak.
    trials : tuple of int
        How many trials of each condition they rest on.
    """

    topic = "contrast"
    conditions: tuple[str, str]
    component: str
    difference: float | None = None
    interval: tuple[float, float] | None = None
    p_value: float | None = None
    trials: tuple[int, int] = (0, 0)


def of_session(template: Template) -> Template:
    """Return a template with this session's realigned average in place of the calibration's."""
    if "session_realigned" not in template.arrays:
        return template
    return msgspec.structs.replace(
        template,
        trials=template.nave["average"],
        arrays=template.arrays
        | {
            name: template.arrays[f"session_{name}"]
            for name in ("realigned", "locked")
            if f"session_{name}" in template.arrays
        },
        nave=template.nave | {"realigned": template.nave["session_realigned"]},
        shifted=True,  # if the session's verdict says that it should be
    )


def responds(quality: Quality | None) -> bool:
    """Return whether a response has been found."""
    return quality is not None and quality.response == "present"


def is_final(template: Template) -> bool:
    """Return whether a template's averages are those of a session's final analysis."""
    return "trace_trials" in template.arrays


def is_untimed(template: Template) -> bool:
    """Return whether a template is that of a condition whose whole response is locked."""
    return "locked" in template.arrays and "traces" not in template.arrays
