"""The messages about broadband onsets."""

from stream_realign.messages._base import Message, _Frozen


class Onset(Message, frozen=True, kw_only=True):
    """A channel's broadband envelope has crossed its threshold."""

    topic = "onset"
    channel: str
    time: float
    z: float
    trial: int | None = None
    latency: float | None = None


class NetworkChannel(_Frozen, frozen=True, kw_only=True):
    """A task-related channel. Thresholds are in z; the hit rates are shares of trials.

    `mean_onset` has a 90 % interval, and `rank` is the first and last place, from 1, that the
    channels' intervals leave open for this one. `jitter` is the SD of the true onsets. These are
    None until the response has been fitted. `single_trials` is true if the onsets of single trials
    carry information, and false if only their average does. `false_alarms` counts the `onset`
    messages in a minute of baseline, at `live_threshold`.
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
    """A condition's task-related channels, in order of onset.

    `reference` is the one in use. `false_alarms` is the mean of all channels, task-related or not.
    """

    topic = "network"
    condition: str
    trials: int
    channels: dict[str, NetworkChannel] = {}
    reference: str | None = None
    false_alarms: float | None = None
