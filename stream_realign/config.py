"""The settings of a session. All times are seconds. docs/configuration.md explains each key."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from stream_realign._limits import MAX_COMPONENTS, MAX_CONDITIONS, MAX_WINDOW

_Time = Annotated[float, Meta(ge=-MAX_WINDOW, le=MAX_WINDOW)]
_Shift = Annotated[float, Meta(gt=0, le=MAX_WINDOW)]
_Hertz = Annotated[float, Meta(gt=0, le=50_000)]


class _Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


def _require_rising(name: str, pair: tuple[float, float] | None) -> None:
    if pair is not None and not pair[0] < pair[1]:
        raise ValueError(f"`{name}` must be [low, high] with low below high, not {list(pair)}")


class Stream(_Section, frozen=True, kw_only=True):
    """Which stream to take, and how to read its time stamps."""

    name: str | None = None
    type: str | None = None
    source_id: str | None = None
    clock: Literal["lsl", "unix"] = "lsl"
    time_unit: Literal["s", "ms", "us"] = "s"


class Signal(Stream, frozen=True, kw_only=True):
    """The signal stream. Channels are names, or indices from 0. `rate` is for files without one."""

    channels: list[str | int] | None = None
    exclude: list[str | int] = []
    rate: _Hertz | None = None


class Markers(Stream, frozen=True, kw_only=True):
    """The markers: a stream, a trigger `channel`, an events `file` or BCI2000 `states`."""

    offset: float = 0.0
    channel: str | int | None = None
    mask: Annotated[int, Meta(ge=1, lt=2**32)] | None = None
    file: str | None = None
    column: str | None = None
    states: list[str] | None = None


class Component(_Section, frozen=True, kw_only=True):
    """Where a component lies at zero shift, and how far a trial may move it."""

    window: tuple[_Time, _Time]
    max_shift: _Shift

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


class Onsets(_Section, frozen=True, kw_only=True):
    """Broadband onset detection."""

    band: tuple[_Hertz, _Hertz] = (70.0, 170.0)
    baseline: tuple[_Time, _Time] = (-1.5, 0.0)
    task: tuple[_Time, _Time] = (0.0, 1.5)
    mains: Literal[50, 60, "both", "none"] = "both"
    reference: Literal["auto", "average", "none"] = "auto"
    refractory: _Shift = 0.25
    phase_band: tuple[_Hertz, _Hertz] | None = None

    def __post_init__(self) -> None:
        for name in ("band", "baseline", "task", "phase_band"):
            _require_rising(name, getattr(self, name))


class Curve(_Section, frozen=True, kw_only=True):
    """The service's secret key file, and the public key files of the clients it admits."""

    key: str
    clients: Annotated[list[str], Meta(min_length=1)]


class Publish(_Section, frozen=True, kw_only=True):
    """Where results go. `lsl` names an LSL stream of latencies to offer as well."""

    address: str = "tcp://127.0.0.1:5570"
    control: str = "tcp://127.0.0.1:5571"
    curve: Curve | None = None
    unprotected: bool = False
    lsl: str | None = None


class Config(_Section, frozen=True, kw_only=True):
    """A whole configuration. Each condition lists marker labels, or patterns with `*` and `?`."""

    conditions: Annotated[dict[str, list[str]], Meta(min_length=1, max_length=MAX_CONDITIONS)]
    signal: Signal = Signal()
    markers: Markers = Markers()
    align: Align | None = None
    onsets: Onsets | None = None
    publish: Publish = Publish()

    def __post_init__(self) -> None:
        if self.align is None and self.onsets is None:
            raise ValueError("there is nothing to do: add an `align` or an `onsets` section")
