"""The messages of the classifier and of the detector."""

from stream_realign.messages._base import Message


class Score(Message, frozen=True, kw_only=True):
    """The evidence that a marker was a target, given before the marker is learned."""

    topic = "score"
    marker: str
    time: float
    condition: str | None = None
    log_likelihood_ratio: float | None = None
    latency: float | None = None


class Detection(Message, frozen=True, kw_only=True):
    """A response found in the continuous signal. `time` is that of the first component's anchor."""

    topic = "detection"
    condition: str
    time: float
    score: float
    threshold: float
    version: int
