"""The `align` section, and `classify`, which uses its windows."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from stream_realign._limits import MAX_COMPONENTS
from stream_realign.config._base import _Hertz, _require_rising, _Section, _Shift, _Time


class Component(_Section, frozen=True, kw_only=True, omit_defaults=True):
    """Where a component lies at its usual latency, and how far a trial may move it.

    Parameters
    ----------
    window : tuple of float
        Its start and end, from the marker.
    max_shift : float
        About three SDs of its jitter; 0 for a component that is locked to the marker.
    polarity : {"positive", "negative"}, optional
        The sign of the peak to which latencies are measured. By default, that of the largest.
    channel : str, optional
        The channel on which that peak is read.
    """

    window: tuple[_Time, _Time]
    max_shift: _Shift
    polarity: Literal["positive", "negative"] | None = None
    channel: str | None = None

    def __post_init__(self) -> None:
        _require_rising("window", self.window)


class Align(_Section, frozen=True, kw_only=True):
    """Latency estimation.

    Parameters
    ----------
    components : dict of str to Component
        The responses to follow, by name.
    method : str, default "bayes"
        The estimator's name.
    options : dict, optional
        The method's own settings.
    tune : bool or dict, default False
        Let dTAV pick the options, from the method's grid or from this one.
    discover : bool, default False
        Find the components within the one that is given.
    ongoing : bool, default False
        Publish each trial less its fitted components.
    feature : {"potential", "envelope"}, default "potential"
        What is aligned.
    rate : float, optional
        The rate in Hz at which epochs are aligned; by default 64, or more for short windows. For
        a file or epochs in hand it is also raised if the response's peak is too sharp.
    calibration : int, optional
        Trials learned before estimates begin; by default 8, or 30 with `discover`.
    memory : int, default 200
        How many recent trials the template is learned from.
    contrasts : list of tuple of str, optional
        Pairs of conditions whose mean latencies are compared. They share a waveform and anchor.
    early : bool, default False
        Also publish each trial's estimates as soon as waiting would add little.
    baseline : tuple of float, optional
        The span that amplitudes and averages count from. By default it is the 0.2 s before the
        marker, or before the windows if they begin earlier.

    Examples
    --------
    >>> from stream_realign.config import Align, Component
    >>> Align(components={"p3": Component(window=(0.1, 0.7), max_shift=0.2)}).method
    'bayes'
    """

    components: Annotated[dict[str, Component], Meta(min_length=1, max_length=MAX_COMPONENTS)]
    method: str = "bayes"
    options: dict[str, Any] = {}
    tune: bool | dict[str, list[Any]] = False
    discover: bool = False
    ongoing: bool = False
    feature: Literal["potential", "envelope"] = "potential"
    rate: _Hertz | None = None
    calibration: Annotated[int, Meta(ge=3, le=1000)] | None = None
    memory: Annotated[int, Meta(ge=20, le=2000)] = 200
    contrasts: list[tuple[str, str]] = []
    early: bool = False
    baseline: tuple[_Time, _Time] | None = None

    def __post_init__(self) -> None:
        if self.baseline:
            _require_rising("baseline", self.baseline)


def sharing(contrasts: list[tuple[str, str]], conditions: list[str]) -> list[list[str]]:
    """Group the conditions that contrasts connect. Each group is in alphabetical order."""
    groups = [{name} for name in conditions]
    for pair in map(set, contrasts):
        joined = set().union(*(group for group in groups if group & pair))
        groups = [group for group in groups if not group & pair] + [joined]
    return sorted(
        map(sorted, groups), key=lambda group: min(map([*conditions, *group].index, group))
    )


class Classify(_Section, frozen=True, kw_only=True):
    """Telling one condition's markers from another's.

    Parameters
    ----------
    target, other : str
        The two conditions to learn from.
    unknown : list of str, optional
        Markers or patterns that are scored and never learned from.
    """

    target: str
    other: str
    unknown: list[str] = []
