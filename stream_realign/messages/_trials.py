"""The messages about single trials."""

from typing import Any, Literal

from stream_realign.messages._base import Message, _Frozen


class ComponentEstimate(_Frozen, frozen=True, kw_only=True):
    """One component in one trial. What a method cannot give is None.

    Attributes
    ----------
    latency : float
        From the marker to the component's anchor, its main peak.
    interval : tuple of float
        The latency's 90 % interval, with the anchor's error.
    amplitude : float
        The response's size, where 1 is the template's.
    p_response : float
        The probability that the trial holds a response.
    shift : float
        How much later this trial is than the session's usual one. Unlike `latency`, it does not
        step when the anchor does.
    """

    latency: float | None = None
    interval: tuple[float, float] | None = None
    amplitude: float | None = None
    p_response: float | None = None
    shift: float | None = None


class Trial(Message, frozen=True, kw_only=True):
    """The outcome of one matched marker.

    Attributes
    ----------
    trial : int
        From 1, in the order in which markers arrived.
    condition, marker : str
        The marker's condition and label.
    time : float
        The marker's time.
    status : {"ok", "calibrating", "rejected"}
        Only an ``ok`` trial has latencies.
    reason : str or None
        Why it was rejected.
    components : dict of str to ComponentEstimate
        The estimates, by the component's name.
    onsets, crossings : dict of str to float
        By channel, the estimated start of its burst, and its plain threshold crossing.
    outliers : list of str
        The channels whose onset is doubtful.
    phases : dict of str to float
        By channel, the phase of ``onsets.phase_band`` at its onset, in radians.
    onset_intervals : dict of str to tuple of float
        By channel, the onset's 90 % interval.
    p_burst : dict of str to float
        By channel, the probability that it had a burst.
    sample : float or None
        The marker's place among all the samples received, from 0.
    fields : dict
        The marker's other fields or channels.
    source, block : str or None
        The name of the marker's stream, and the label of the last ``markers.block`` before it.
    learned : bool or None
        Whether the calibration learns from it. It is None in folders from before version 0.3.
    counted : bool
        False in a pause: the trial is then part of no average and no test.
    """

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
    fields: dict[str, Any] = {}
    source: str | None = None
    block: str | None = None
    learned: bool | None = None
    counted: bool = True


class Early(Message, frozen=True, kw_only=True):
    """A trial's estimates from the signal so far, sent once waiting would add little.

    Attributes
    ----------
    trial, condition, time, components, marker, fields
        As in `Trial`.
    elapsed : float
        From the marker to the last sample used.
    """

    topic = "early"
    trial: int
    condition: str
    components: dict[str, ComponentEstimate] = {}
    elapsed: float
    time: float
    marker: str = ""
    fields: dict[str, Any] = {}


class Ongoing(Message, frozen=True, kw_only=True):
    """A trial less its fitted components.

    Attributes
    ----------
    trial, condition
        As in `Trial`.
    arrays : dict of str to ndarray
        ``times``, and ``ongoing`` with the shape (channels, times).
    """

    topic = "ongoing"
    trial: int
    condition: str
    arrays: dict[str, Any] = {}
