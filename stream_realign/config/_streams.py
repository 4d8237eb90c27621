"""The `signal` and `markers` sections."""

from typing import Annotated, Literal

from msgspec import Meta

from stream_realign.config._base import _Hertz, _Section


class Stream(_Section, frozen=True, kw_only=True):
    """Which LSL stream to take, live or from an XDF file, and how to read its time stamps.

    A stream must fit every one of `name`, `type` and `source_id` that is given.

    Parameters
    ----------
    name : str, optional
        The stream's name.
    type : str, optional
        The stream's type, in any letter case.
    source_id : str, optional
        The identifier of the device or program that sends it.
    clock : {"lsl", "unix"}, default "lsl"
        The clock that the source stamps its samples with.
    time_unit : {"s", "ms", "us"}, default "s"
        The unit of the time stamps.

    Examples
    --------
    >>> from stream_realign.config import Stream
    >>> Stream(name="Muse", type="EEG").clock
    'lsl'
    """

    name: str | None = None
    type: str | None = None
    source_id: str | None = None
    clock: Literal["lsl", "unix"] = "lsl"
    time_unit: Literal["s", "ms", "us"] = "s"


class Signal(Stream, frozen=True, kw_only=True):
    """The signal's stream, and which of its channels are analysed.

    With no stream named, the one that is most surely a brain signal is taken.

    Parameters
    ----------
    name : str, optional
        The stream's name.
    type : str, optional
        The stream's type, in any letter case.
    source_id : str, optional
        The identifier of the device that sends it.
    clock : {"lsl", "unix"}, default "lsl"
        The clock that the source stamps its samples with.
    time_unit : {"s", "ms", "us"}, default "s"
        The unit of the time stamps, or of a table's column of times.
    channels : list of str or int, optional
        The channels to analyse, by name or by index from 0. By default, the good brain channels.
    exclude : list of str or int, default []
        Channels to leave out.
    rate : float, optional
        The sampling rate in Hz, for a table or a stream that declares none. By default it is
        measured from the time stamps.

    Examples
    --------
    >>> from stream_realign.config import Signal
    >>> Signal(type="EEG", exclude=["Fp1", "Fp2"]).exclude
    ['Fp1', 'Fp2']
    """

    channels: list[str | int] | None = None
    exclude: list[str | int] = []
    rate: _Hertz | None = None


class Control(_Section, frozen=True, kw_only=True):
    """The markers with which a stimulus program gives commands.

    Parameters
    ----------
    reset, unfreeze, unpause, freeze, pause : list of str, default []
        The labels or patterns that give each command. One label may give several, in this order.

    Examples
    --------
    >>> from stream_realign.config import Control
    >>> Control(reset=["end of practice"]).freeze
    []
    """

    reset: list[str] = []
    unfreeze: list[str] = []
    unpause: list[str] = []
    freeze: list[str] = []
    pause: list[str] = []


class Markers(Stream, frozen=True, kw_only=True):
    """Where the markers come from: streams, trigger channels, an events table or BCI2000 states.

    Every marker stream that fits is read, and an event that two of them report counts once.

    Parameters
    ----------
    name : str, optional
        The streams' name.
    type : str, optional
        The streams' type, in any letter case.
    source_id : str, optional
        The identifier of the program that sends them.
    clock : {"lsl", "unix"}, default "lsl"
        The clock that the source stamps its markers with.
    time_unit : {"s", "ms", "us"}, default "s"
        The unit of the time stamps.
    offset : float, default 0
        Seconds added to every marker's time, such as a display's measured delay.
    channel : str or int, or a list of them, optional
        The signal's trigger channels, by name or by index from 0, in place of any other markers.
        On an analogue channel, such as EMG or force, each onset is a marker.
    mask : int, optional
        The bits of a trigger channel that make its code.
    file : str, optional
        A table of events, such as a BIDS ``events.tsv``, in place of a recording's own markers.
    column : str, optional
        The column of labels in an events table, or in a recording that is a table. In a MATLAB
        file, the variable that holds the codes. In a marker stream, the field of a JSON marker, or
        the channel by its name or its index from 0.
    states : list of str, optional
        The states of a BCI2000 file that make markers.
    response : list of str, default []
        The labels of the participant's responses, from which trials get their ``response_time``.
    consecutive : bool, optional
        Whether a trigger channel makes an event when some of its bits fall and others stay. By
        default it does, unless one of two overlapping codes has ended.
    block : list of str, default []
        The labels or patterns that begin a block of trials.
    control : Control, optional
        The labels or patterns that are commands.
    threshold : float, optional
        How far an analogue `channel` must go from its resting level to make a marker, in its own
        unit. By default it is found from the channel's rest.
    repeats_within : float, optional
        A marker that follows one with the same label within so many seconds makes no trial. By
        default those on successive frames of a screen make none. With 0, every marker makes one.

    Examples
    --------
    >>> from stream_realign.config import Markers
    >>> Markers(channel="Status", mask=255).offset
    0.0
    """

    offset: float = 0.0
    channel: str | int | Annotated[list[str | int], Meta(min_length=1)] | None = None
    mask: Annotated[int, Meta(ge=1, lt=2**32)] | None = None
    file: str | None = None
    column: str | None = None
    states: list[str] | None = None
    response: list[str] = []
    consecutive: bool | None = None
    block: list[str] = []
    control: Control = Control()
    threshold: Annotated[float, Meta(gt=0)] | None = None
    repeats_within: Annotated[float, Meta(ge=0, le=60)] | None = None

    def __post_init__(self) -> None:
        if self.threshold and self.channel is None:
            raise ValueError("`threshold` is for an analogue channel: name that as `channel`")
