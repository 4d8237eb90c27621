"""The health of the service."""

from typing import Any, Literal

from stream_realign.messages._base import Message


class Status(Message, frozen=True, kw_only=True):
    """The health of the service.

    Attributes
    ----------
    state : {"waiting", "running", "stalled", "stopped"}
        Stalled means that a stream is lost or silent.
    streams : dict
        What is connected.
    rate, lag : float or None
        The measured sampling rate, and the age of the newest sample when it was done.
    processing : dict of str to float
        The time that chunks and trials take.
    counts, unmatched : dict of str to int
        Samples, gaps and trials by status; and the labels that matched no condition.
    frozen : bool
        Whether learning is frozen.
    warnings : list of str
        Sentences for the experimenter.
    control : str or None
        The control socket's address.
    sequence : dict of str to int
        The last `seq` of every other topic.
    channels : list of str
        Those that are analysed.
    left_out : dict of str to str
        Every other channel, with the reason.
    timing_sd : float or None
        The SD of the error that the signal's time stamps may have added to the latencies.
    paused : bool
        Whether trials are neither learned nor counted.
    block : str or None
        The label of the present block.
    recording : bool
        Whether the streams are written to ``recording.xdf``.
    disk_lasts : float or None
        For how many seconds the disk has room, at the present rate of writing.
    settings : int
        Counts from 1, and rises when new settings have taken over.
    catching_up : float or None
        While new settings work through the session so far, the share of it that is done.
    session : str or None
        The `run` with which the session began. It stays the same after ``--resume``.
    last_marker, since_marker
        The label of the last marker of any kind, and the seconds of signal since then.
    bad_channels : dict of str to str
        The electrodes that look bad in the last three seconds, with or without trials, and why.
    """

    topic = "status"
    state: Literal["waiting", "running", "stalled", "stopped"]
    streams: dict[str, dict[str, Any]] = {}
    rate: float | None = None
    lag: float | None = None
    processing: dict[str, float] = {}
    counts: dict[str, int] = {}
    unmatched: dict[str, int] = {}
    frozen: bool = False
    warnings: list[str] = []
    control: str | None = None
    sequence: dict[str, int] = {}
    channels: list[str] = []
    left_out: dict[str, str] = {}
    timing_sd: float | None = None
    paused: bool = False
    block: str | None = None
    recording: bool = False
    disk_lasts: float | None = None
    settings: int = 1
    catching_up: float | None = None
    session: str | None = None
    last_marker: str | None = None
    since_marker: float | None = None
    bad_channels: dict[str, str] = {}
