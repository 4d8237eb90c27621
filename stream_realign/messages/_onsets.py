"""The messages about broadband onsets."""

from stream_realign.messages._base import Message, _Frozen


class Onset(Message, frozen=True, kw_only=True):
    """A channel's broadband envelope has crossed its threshold.

    Attributes
    ----------
    channel : str
        The channel's name.
    time, z : float
        When, and the envelope then.
    trial, latency
        Inside a task window, its trial and the time since its marker; otherwise None.
    """

    topic = "onset"
    channel: str
    time: float
    z: float
    trial: int | None = None
    latency: float | None = None


class NetworkChannel(_Frozen, frozen=True, kw_only=True):
    """A task-related channel. What needs a fitted response is None until then.

    Attributes
    ----------
    threshold, live_threshold : float
        In z: for a trial's crossing, and for `Onset`.
    task_hit_rate, baseline_hit_rate : float
        The shares of trials in which each window crosses `threshold`.
    p_screen, p_hits : float
        The p-values of its power and of its hit rate being the baseline's.
    median_onset, mean_onset, mean_onset_interval
        From the marker; the interval is 90 %.
    rank : tuple of int
        The first and last place, from 1, that the channels' intervals leave open for this one.
    jitter : float
        The SD of the true onsets.
    single_trials : bool
        True if the onsets of single trials carry information, false if only their average does.
    false_alarms : float
        `Onset` messages in a minute of baseline.
    """

    threshold: float
    task_hit_rate: float
    baseline_hit_rate: float
    p_screen: float
    p_hits: float
    median_onset: float
    mean_onset: float | None = None
    mean_onset_interval: tuple[float, float] | None = None
    rank: tuple[int, int] | None = None
    jitter: float | None = None
    single_trials: bool = False
    live_threshold: float | None = None
    false_alarms: float | None = None


class Network(Message, frozen=True, kw_only=True):
    """A condition's task-related channels.

    Attributes
    ----------
    condition : str
        The condition's name.
    trials : int
        How many of this session's trials it rests on; 0 while the channels are a loaded model's.
    channels : dict of str to NetworkChannel
        In order of onset.
    reference : str or None
        The one in use.
    false_alarms : float or None
        The mean of all channels, task-related or not.
    """

    topic = "network"
    condition: str
    trials: int
    channels: dict[str, NetworkChannel] = {}
    reference: str | None = None
    false_alarms: float | None = None
