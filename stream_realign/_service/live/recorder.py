"""The output folder behind threads of its own, so that a slow or full disk holds nothing up."""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from stream_realign._adapters.files.checkpoints import Checkpoints
from stream_realign._adapters.files.output import OutputFolder, describe_failure
from stream_realign._adapters.files.session_log import Entry
from stream_realign._base.state import State
from stream_realign._errors import Faults
from stream_realign.messages import Message, Template

_RETRY = 1.0  # seconds
_Checkpoint = tuple[State, list[Template]]


class Recorder:
    """Every method returns at once, and may be called from any thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._folder, self._checkpoints = OutputFolder(path), Checkpoints(path)
        self.epochs = self._folder.epochs
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._models: queue.SimpleQueue[_Checkpoint | None] = queue.SimpleQueue()
        self._model_problem, self._faults = "", Faults()
        self._threads = [
            threading.Thread(target=work, name=name, daemon=True)
            for name, work in (("log", self._log), ("checkpoints", self._save))
        ]
        for thread in self._threads:
            thread.start()

    @property
    def problem(self) -> str:
        """Why the last write failed; empty if it did not."""
        return self._folder.problem or self._model_problem or self._faults.warning

    def begin(self, start: float) -> None:
        self._tasks.put(partial(self._folder.begin, start))

    def add(self, message: Message, header: bytes) -> None:
        self._tasks.put(partial(self._folder.add, message, header))

    def note(self, entries: Iterable[Entry]) -> None:
        self._tasks.put(partial(self._folder.note, list(entries)))

    def checkpoint(self, model: State) -> None:
        """Save this model, after the messages so far, unless a newer one overtakes it."""
        self._tasks.put(lambda: self._models.put((model, list(self._folder.templates.values()))))

    def close(self) -> None:
        """Wait until everything is written."""
        self._tasks.put(None)
        self._threads[0].join()
        self._models.put(None)
        self._threads[1].join()
        self._folder.finish()

    def _log(self) -> None:
        while True:
            try:
                task = self._tasks.get(timeout=_RETRY)
                time.sleep(0.001)  # let the message that woke us reach its subscribers first
                while task:
                    with self._faults.outlived("in writing the output"):
                        task()
                    task = self._tasks.get_nowait()
            except queue.Empty:
                with self._faults.outlived("in writing the output"):
                    self._folder.flush()
            else:
                return

    def _save(self) -> None:
        closing, unsaved = False, None
        while not closing:
            with suppress(queue.Empty):
                waiting = self._models.get(timeout=_RETRY if unsaved else None)
                while waiting:
                    unsaved = waiting
                    waiting = self._models.get_nowait()
                closing = True
            if unsaved and self._write(partial(self._checkpoints.save, *unsaved)):
                unsaved = None
        if not unsaved:
            self._write(self._checkpoints.finish)

    def _write(self, task: Callable[[], None]) -> bool:
        """Return False if the task should be tried again."""
        try:
            task()
        except OSError as error:
            self._model_problem = describe_failure(self.path, error)
            return False
        except Exception as error:
            self._faults.report(error, "in saving the model")
        self._model_problem = ""
        return True
