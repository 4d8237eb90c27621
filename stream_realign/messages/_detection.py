"""The messages of the classifier and of the detector."""

from typing import Any

from stream_realign.messages._base import Message


class Score(Message, frozen=True, kw_only=True):
    """The evidence that a marker was a target, given before the marker is learned.

    Attributes
    ----------
    marker, time, fields
        As in `Trial`.
    condition : str or None
        None for a marker under ``classify.unknown``.
    log_likelihood_ratio : float or None
        Target over other; None while calibrating or without signal.
    latency : float or None
        The response's latency, if it was a target.
    """

    topic = "score"
    marker: str
    time: float
    condition: str | None = None
    log_likelihood_ratio: float | None = None
    latency: float | None = None
    fields: dict[str, Any] = {}


class Detection(Message, frozen=True, kw_only=True):
    """A response found in the continuous signal.

    Attributes
    ----------
    condition, version
        Those of the likeliest condition's `Template`.
    time : float
        That of the response's main peak, as far as its beginning tells. It may be yet to come.
    decided : float or None
        That of the last sample that the decision needed.
    score, threshold : float
        The matched filter's score, and the least that counts.
    probabilities : dict of str to float
        For each condition that has a template, the probability that the response is of it.
    """

    topic = "detection"
    condition: str
    time: float
    score: float
    threshold: float
    version: int
    decided: float | None = None
    probabilities: dict[str, float] = {}
