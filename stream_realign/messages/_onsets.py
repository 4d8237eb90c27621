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
