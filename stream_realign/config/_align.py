"""The `align` section."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from stream_realign._limits import MAX_COMPONENTS
from stream_realign.config._base import _Hertz, _require_rising, _Section, _Shift, _Time


class Component(_Section, frozen=True, kw_only=True, omit_defaults=True):
    """Where a component lies at zero shift, and how far a trial may move it."""

    window: tuple[_Time, _Time]
    max_shift: _Shift
    polarity: Literal["positive", "negative"] | None = None
    channel: str | None = None

    def __post_init__(self) -> None:
        _require_rising("window", self.window)


class Align(_Section, frozen=True, kw_only=True):
    """Latency estimation.

    With `discover`, the one entry of `components` is the range in which components are sought.
    `options` are the method's own settings; `tune` is true, or a grid of values for them.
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
