"""The output folder behind threads of its own, so that a slow or full disk holds nothing up."""

import os
import queue
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from stream_realign._adapters.files import session_log as log
from stream_realign._adapters.files.checkpoints import Checkpoints
from stream_realign._adapters.files.output import OutputFolder, describe_failure
from stream_realign._adapters.files.recording_writer import RecordingWriter
from stream_realign._adapters.files.session_log import About, Entry
from stream_realign._base.state import State
from stream_realign._errors import Faults
from stream_realign._latency.kept import EpochStore
from stream_realign.messages import Message, Template

_WRITE_EVERY = 0.25  # seconds: the most of the recording that a crash costs
_SYNC_EVERY = 2.0  # seconds: likewise for a power cut. A failed save is then tried again too
_LOW = 1800.0  # seconds of room on the disk, below which the user is warned
_GROWING = log.RECORDING, log.MESSAGES, log.REVISED, log.JOURNAL, log.EPOCHS, log.TABLE
_Checkpoint = tuple[int, State, list[Template]]  # the first is the number of its settings


class Recorder:
    """Until `close`, every method returns at once, and may be called from any thread."""

    def __init__(self, path: Path, records: bool = False) -> None:
        self.path = path
        self.recording = RecordingWriter(path / log.RECORDING) if records else None
        self.disk_lasts: float | None = None  # seconds
        self._folder = OutputFolder(path)
        self._checkpoints = Checkpoints(path)
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._models: queue.SimpleQueue[_Checkpoint | None] = queue.SimpleQueue()
        self._unsaved: _Checkpoint | None = None
        self._saving = threading.Lock()  # the model's files
        self._problems = {"recording": "", "model": ""}
        self._faults = Faults()
        self._sizes: deque[tuple[float, int]] = deque(maxlen=10)  # when, and the bytes by then
        self._threads = [
            threading.Thread(target=work, name=name, daemon=True)
            for name, work in (("log", self._log), ("checkpoints", self._save))
        ]
        for thread in self._threads:
            thread.start()

    @property
    def about(self) -> About:
        return self._folder.about

    @property
    def epochs(self) -> EpochStore:
        return self._folder.epochs

    @property
    def problem(self) -> str:
        """Why the last write failed; empty if it did not."""
        problems = self._folder.problem, *self._problems.values(), self._faults.warning
        return next(filter(None, problems), "")

    @property
    def unwritten(self) -> int | None:
        """After `close`: roughly the bytes that are in memory alone, or None if all is saved."""
        signal = len(self.recording.file.unwritten) if self.recording else 0
        if not signal and self._folder.is_saved and not self._unsaved:
            return None
        return signal + sum(array.nbytes for array in (self._unsaved or (0, {}))[1].values())

    def warnings(self) -> list[str]:
        notes = [self.problem, self._folder.epochs.damage]
        if self.recording and self.recording.dropped:
            notes.append(
                f"{self.recording.dropped:.0f} s of signal are missing from {log.RECORDING}, since "
                "the disk did not take them and the memory for them was full"
            )
        if self.disk_lasts is not None and self.disk_lasts < _LOW and not self.problem:
            notes.append(f"the disk will be full within {_LOW / 60:.0f} minutes: free some space")
        return notes

    def begin(self, start: float) -> None:
        self._tasks.put(lambda: self._folder.begin(start))

    def amend(self, **fields: Any) -> None:
        self._tasks.put(partial(self._folder.amend, **fields))

    def add(self, message: Message, header: bytes, **how: bool) -> None:
        self._tasks.put(partial(self._folder.add, message, header, **how))

    def note(self, entries: Iterable[Entry]) -> None:
        self._tasks.put(partial(self._folder.note, list(entries)))

    def checkpoint(self, model: State) -> None:
        """Save this model, after the messages so far, unless a newer one overtakes it."""

        def hand_on() -> None:
            templates = list(self._folder.templates.values())
            self._models.put((self.about.settings, model, templates))

        self._tasks.put(hand_on)

    def take_over(self, new: OutputFolder) -> None:
        """From here on, the results are those of new settings."""

        def exchange() -> None:
            with self._saving:
                self._folder.take_over(new)
                self._checkpoints = Checkpoints(self.path)

        self._tasks.put(exchange)

    def written(self) -> None:
        """Wait until all that was handed in so far has been seen to."""
        seen = threading.Event()
        self._tasks.put(seen.set)
        seen.wait()

    def close(self) -> None:
        """Write everything, as far as the disk takes it."""
        self._tasks.put(None)
        self._threads[0].join()
        self._models.put(None)
        self._threads[1].join()
        if self.recording:
            self._flush(self.recording.waiting)
            self.recording.end()
        self.complete()

    def complete(self) -> None:
        """After `close`, try to write what is left."""
        self._flush(0)
        self._save_model()
        if not self._unsaved:
            self._write("model", self._checkpoints.finish)
        self._folder.finish()

    def copy_to(self, path: Path) -> None:
        """After `close`, go on in a copy of the folder."""
        shutil.copytree(self.path, path, copy_function=shutil.copyfile)
        self.path = path
        self._folder.move_to(path)
        self._checkpoints = Checkpoints(path)
        if self.recording:
            self.recording.file.path = path / log.RECORDING

    def _log(self) -> None:
        closing = False
        while not closing:
            tasks = []
            with suppress(queue.Empty):
                tasks.append(self._tasks.get(timeout=_WRITE_EVERY))
                time.sleep(0.001)  # let the message that woke us reach its subscribers first
            # These arrivals' markers are among the tasks by now, so the journal gets them first.
            arrivals = self.recording.waiting if self.recording else 0
            tasks += [self._tasks.get() for _ in range(self._tasks.qsize())]
            closing = None in tasks
            for task in filter(None, tasks):
                with self._faults.outlived("in writing the output"):
                    task()
            self._flush(arrivals)

    def _flush(self, arrivals: int) -> None:
        with self._faults.outlived("in writing the output"):
            self._folder.flush()
        if self.recording:
            self._write("recording", partial(self.recording.flush, arrivals))

    def _save(self) -> None:
        closing = False
        while not closing:
            with suppress(queue.Empty):
                waiting = self._models.get(timeout=_SYNC_EVERY)
                while waiting:
                    self._unsaved = waiting
                    waiting = self._models.get_nowait()
                closing = True
            self._save_model()
            with suppress(OSError):  # the writes themselves say what is wrong
                self._look_at_the_disk()

    def _save_model(self) -> None:
        with self._saving:
            if not self._unsaved:
                return
            settings, model, templates = self._unsaved
            save = partial(self._checkpoints.save, model, templates)
            if settings != self.about.settings or self._write("model", save):
                self._unsaved = None

    def _look_at_the_disk(self) -> None:
        """Have the system write the recording out, and work out how long the disk will last."""
        now = time.monotonic()
        if self._sizes and now - self._sizes[-1][0] < _SYNC_EVERY:
            return
        files = [self.path / name for name in _GROWING]
        size = sum(file.stat().st_size for file in files if file.exists())
        self._sizes.append((now, size))
        then, before = self._sizes[0]
        if size > before:
            self.disk_lasts = shutil.disk_usage(self.path).free * (now - then) / (size - before)
        if self.recording:
            with self.recording.file.path.open("ab") as file:
                os.fsync(file.fileno())

    def _write(self, what: str, task: Callable[[], None]) -> bool:
        """Return False if the task should be tried again."""
        try:
            task()
        except OSError as error:
            self._problems[what] = describe_failure(self.path, error)
            return False
        except Exception as error:
            self._faults.report(error, f"in saving the {what}")
        self._problems[what] = ""
        return True
