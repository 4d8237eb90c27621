"""epochs.bin: the epochs that a session keeps for its final analysis.

Each is a record as in `change_log`. Its body is a line of JSON, and then the samples of the epoch,
of the signal before it and of any EOG, as little-endian float32 of shape (time, channels). A body
that is a JSON list instead says how well some trials were placed; the last word on a trial counts.
A damaged record is passed over, and costs no other.
"""

import mmap
import re
import threading
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import msgspec
import numpy as np

from stream_realign._acquisition.clock.floor import Placing
from stream_realign._adapters.files.session_log import EPOCHS
from stream_realign._base.raw_epoch import Neighbours
from stream_realign._core.change_log import PREFIX, bodies, framed
from stream_realign._latency.kept import EpochStore, KeptEpoch, Series, Stored
from stream_realign._validation import listing

_MOST_WAITING = 256_000_000  # bytes that wait in memory for a disk that is full
_MOST_RECORDS = 1000  # that wait, beyond which only the last placings join them
_BODY = re.compile(rb'\{"trial":\d|\[\[\d')  # how one begins
_Placings = list[tuple[int, Placing]]


class _Header(msgspec.Struct, frozen=True, omit_defaults=True):
    trial: int
    condition: str
    series: Series
    absent: int
    neighbours: Neighbours = ()
    eog: int = 0  # channels


@dataclass(frozen=True, slots=True)
class _OnDisk:
    trial: int
    condition: str
    series: Series
    absent: int
    neighbours: Neighbours
    eog: int
    path: Path
    offset: int
    size: int  # of the samples, in bytes

    def load(self) -> KeptEpoch:
        length = self.series.layout.lead + self.series.layout.length
        values = np.fromfile(self.path, "<f4", self.size // 4, offset=self.offset)
        values, of_the_eog = np.split(values, [len(values) - length * self.eog])
        samples, before = np.split(values.reshape(-1, len(self.series.channels)), [length])
        eog = of_the_eog.reshape(length, -1) if self.eog else None
        return KeptEpoch(
            self.trial,
            self.condition,
            self.series,
            self.absent,
            samples,
            before,
            self.neighbours,
            eog,
        )


class EpochLog(EpochStore):
    """`add` returns at once, and another thread may `flush`."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self.damage = ""  # a sentence on the records that could not be read
        self._waiting: deque[KeptEpoch | _Placings] = deque()
        self._placings: dict[int, Placing] = {}  # as they were last written
        self._end: int | None = None  # of the last whole record, once the file has been read
        self._found: list[_OnDisk | _Placings] | None = None  # in the file, until it is written to

    @property
    def is_saved(self) -> bool:
        return not self._waiting

    def move_to(self, path: Path) -> None:
        """Note that the file is now there."""
        with self._lock:
            self._path = path
            self._found = None

    def add(self, epoch: KeptEpoch) -> None:
        if len(self._waiting) * epoch.samples.nbytes < _MOST_WAITING:
            self._waiting.append(epoch)

    def place(self, placings: dict[int, Placing], within: float = 0.0) -> None:
        known = {n: self._placings.get(n, Placing(0.0, 0.0)) for n in placings}
        changed = {
            n: new
            for n, new in placings.items()
            if max(abs(new.late - known[n].late), abs(new.sd - known[n].sd)) > within
            or new.doubtful != known[n].doubtful
        }
        self._placings = known
        if changed and (len(self._waiting) < _MOST_RECORDS or not within):
            self._placings |= changed
            self._waiting.append([*changed.items()])

    def placings(self) -> dict[int, Placing]:
        return dict(item for each in self._records() if isinstance(each, list) for item in each)

    def forget(self, conditions: Collection[str]) -> None:
        """A folder is one session, whatever calibration it begins with."""

    def flush(self) -> None:
        with self._lock:
            if not self._waiting:
                return
            self._found = None
            end = self._read()[1] if self._end is None else self._end
            with self._path.open("ab", buffering=0) as file:
                file.truncate(end)  # whatever a crash or a failed write left
                while self._waiting:
                    record = memoryview(_record(self._waiting[0]))
                    self._end, end = end, end + len(record)
                    while record:
                        record = record[file.write(record) :]
                    self._end = end
                    self._waiting.popleft()

    def all(self) -> list[Stored]:
        return [record for record in self._records() if not isinstance(record, list)]

    def _records(self) -> list[Stored | _Placings]:
        with self._lock:
            self._found = self._read()[0] if self._found is None else self._found
            return [*self._found, *self._waiting.copy()]

    def _read(self) -> tuple[list[_OnDisk | _Placings], int]:
        found: list[_OnDisk | _Placings] = []
        end = 0
        last = 0  # trial
        gaps = []  # the trial before each
        known: dict[Series, Series] = {}
        if self._path.exists():
            with self._path.open("rb") as file:
                for body in _whole_bodies(file):
                    if file.tell() - PREFIX.size - len(body) > end:
                        gaps.append(last)
                    line, end = body[: body.index(b"\n") + 1], file.tell()
                    if line.startswith(b"["):
                        found.append(msgspec.json.decode(line, type=_Placings))
                        continue
                    h, size = msgspec.json.decode(line, type=_Header), len(body) - len(line)
                    about = h.trial, h.condition, known.setdefault(h.series, h.series), h.absent
                    found.append(_OnDisk(*about, h.neighbours, h.eog, self._path, end - size, size))
                    last = h.trial
        if gaps:
            self.damage = (
                f"{EPOCHS} is damaged after trial {listing(gaps)}. The final analysis lacks the "
                "epochs that were there"
            )
        return found, end


def _whole_bodies(file: IO[bytes]) -> Iterator[bytes]:
    """After a record that is not whole, go on at whatever looks like the start of the next."""
    start = 0
    while True:
        file.seek(start)
        for body in bodies(file):
            start = file.tell()
            yield body
        if start >= file.seek(0, 2):
            return
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            found = _BODY.search(data, start + PREFIX.size + 1)
            if not found:
                return
            start = found.start() - PREFIX.size
            del found  # it holds on to the map


def was_told_a_prior(folder: Path) -> bool:
    """Return whether a session's final test for a response was told what to look for."""
    priors = {each.series: each for each in EpochLog(folder / EPOCHS).all() if each.trial == 0}
    return any(prior.load().samples.any() for prior in priors.values())


def _record(epoch: KeptEpoch | _Placings) -> bytes:
    if isinstance(epoch, list):
        return framed(msgspec.json.encode(epoch) + b"\n")
    eog = epoch.samples[:, :0] if epoch.eog is None else epoch.eog
    header = _Header(
        epoch.trial, epoch.condition, epoch.series, epoch.absent, epoch.neighbours, eog.shape[1]
    )
    values = np.concatenate([epoch.samples, epoch.before, eog], axis=None, dtype="<f4")
    return framed(msgspec.json.encode(header) + b"\n" + values.tobytes())
