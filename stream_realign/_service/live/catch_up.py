"""New settings, applied to the whole session so far while the old ones go on publishing.

A thread plays the recording through a second `Session`, and then follows the live arrivals.
"""

import shutil
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stream_realign._acquisition.markers import Conditions, matcher
from stream_realign._adapters.arrivals import Arrival, Chunk, Started, StreamReaders
from stream_realign._adapters.files import new_settings
from stream_realign._adapters.files import session_log as log
from stream_realign._adapters.files.checkpoints import save_checkpoint
from stream_realign._adapters.files.output import OutputFolder, create_folder
from stream_realign._adapters.files.recording_reader import RecordingReader
from stream_realign._adapters.zeromq.wire import SUMMARIES, Sequencer, encode, subject
from stream_realign._base.schedule import run_inline
from stream_realign._base.state import State
from stream_realign._core.pipeline import Pipeline
from stream_realign._errors import UserError, internal_error
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign._service import warm_up
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.session import Beginning, Session
from stream_realign._service.live.trial_worker import responses_of
from stream_realign.config import Config
from stream_realign.messages import Early, Message, Score, Trial

_GLANCE = 0.002  # seconds
_NEARLY = 20_000_000  # bytes of the recording, for which the live arrivals may wait in memory
_WRITE_EVERY = 500  # arrivals


class _CancelledError(Exception):
    """Other settings have been asked for since, or the service has given up."""


class CatchUp:
    """Give it settings that have passed `require_suited`."""

    submit = staticmethod(run_inline)

    def __init__(
        self,
        config: Config,
        beginning: Beginning,
        recorder: Recorder,
        has_trials: bool,
        kept_streams: set[str],
    ) -> None:
        assert recorder.recording
        self.config = config
        self.problem = ""  # why it has failed
        self.progress = 0.0
        self.session: Session
        self.folder: OutputFolder
        self.summaries: dict[tuple[object, ...], Message] = {}  # the latest on each subject
        self.latest: deque[Trial | Early | Score] = deque(maxlen=30 * MAX_MARKER_RATE)

        self._beginning = beginning
        self._has_trials = has_trials
        self._kept_streams = kept_streams
        self._path = recorder.path
        self._recording = recorder.recording
        self._sequencer = Sequencer("")
        self._shift = 0.0
        self._live: deque[Arrival] = deque()
        self._is_level = False  # with the live arrivals, but for those in `_live`
        self._working = threading.Lock()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._run, name="catching up", daemon=True)
        self._thread.start()

    @contextmanager
    def level(self) -> Iterator[bool]:
        """Give whether the session has had every arrival. If so, it rests until the block ends."""
        is_resting = self._is_level and self._working.acquire(blocking=False)
        try:
            yield is_resting and not self._live and not self.problem
        finally:
            if is_resting:
                self._working.release()

    def release(self) -> None:
        """Leave the session to whoever has found it `level`."""
        self._ended.set()
        self._recording.stop_following()

    def cancel(self) -> None:
        self._ended.set()
        self._thread.join()
        self._discard()

    def call(self, work: Callable[[], Any]) -> Future[Any]:
        done = run_inline(work)
        done.result()
        return done

    def emit(self, engine: Pipeline, messages: Iterable[Message]) -> None:
        for message in map(self._sequencer.stamp, messages):
            self.folder.add(message, encode(message)[1])
            if message.topic in SUMMARIES:
                self.summaries.pop(subject(message), None)
                self.summaries[subject(message)] = message
            elif isinstance(message, Trial | Early | Score):
                self.latest.append(message)

    def put_aside(self, model: State) -> str:
        return ""

    def _run(self) -> None:
        try:
            self._begin()
            warm_up.compile_kernels(self.config)
            self._play_the_recording()
            self._follow()
        except Exception as error:
            expected = isinstance(error, UserError | OSError | _CancelledError)
            why = str(error) if expected else internal_error(error, "in applying new settings")
            self._discard()
            self.problem = why

    def _begin(self) -> None:
        place = self._path / new_settings.BEING_MADE
        shutil.rmtree(place, ignore_errors=True)
        create_folder(place, self.config, "live")
        self.folder = OutputFolder(place)
        self.session = Session(
            self.config, self._beginning, self.folder.epochs, self, self._kept_streams
        )

    def _play_the_recording(self) -> None:
        reader = RecordingReader(self._path / log.RECORDING)
        is_last = False
        while not is_last:
            is_last = reader.path.stat().st_size - reader.position < _NEARLY
            size = self._size_once_written(self._live if is_last else None)
            for count, arrival in enumerate(reader.read(size)):
                self._take(arrival)
                self.progress = max(self.progress, 0.99 * reader.position / size)
                if count % _WRITE_EVERY == 0:
                    self.folder.flush()
            reader.position = size

        if reader.damaged or self._recording.dropped:
            raise UserError(
                f"{log.RECORDING} is damaged or lacks signal, so they would lose trials. "
                "`analyze` of the folder applies them to what is there."
            )
        if self._has_trials and not self.session.trials:
            raise UserError("No marker of the session so far would make a trial.")
        self.folder.flush()
        if engine := self.session.engine:  # so that a crash in the exchange leaves a model
            save_checkpoint(self.folder.path, engine.state(), list(self.folder.templates.values()))

    def _follow(self) -> None:
        while True:
            with self._working:
                if self._ended.is_set():
                    return
                while self._live:
                    self._take(self._live.popleft())
                self._is_level = True
            self._ended.wait(_GLANCE)

    def _take(self, arrival: Arrival) -> None:
        if self._ended.is_set():
            raise _CancelledError
        session = self.session
        for event in session.take(arrival):
            assert session.engine
            self.emit(session.engine, session.engine.drive([event]))
        if session.engine:
            self.folder.note(responses_of(session.engine, self._shift))
        if isinstance(arrival, Started):
            self._sequencer = Sequencer(arrival.run)
            self._shift = arrival.shift

    def _size_once_written(self, follower: deque[Arrival] | None = None) -> int:
        size = self._recording.written(follower)
        while not wait([size], 0.1).done:
            if self._ended.is_set():
                raise _CancelledError
        return size.result()

    def _discard(self) -> None:
        self._recording.stop_following()
        shutil.rmtree(self._path / new_settings.BEING_MADE, ignore_errors=True)


def require_suited(session: Session, recording: Path, has_trials: bool) -> set[str]:
    """Refuse the settings of a new `session` if they do not suit the recorded streams.

    Return the marker streams that are read whatever the settings name.
    """
    config = session.config
    scan = RecordingReader(recording)
    chunks = [each for each in scan.read(with_signal=False) if isinstance(each, Chunk)]
    kept = scan.kept_whatever_is_named(config.markers)
    if has_trials and config.markers.channel is None:
        _require_trials(config, chunks, kept)
    signals = [source for run in scan.runs for source in run if source.role == "signal"]
    if signals:
        session.prepare(signals[0])
    return kept


def _require_trials(config: Config, chunks: Sequence[Chunk], kept: set[str]) -> None:
    readers = StreamReaders(config.signal, config.markers, match := matcher(config), kept)
    labels = Counter(marker.label for chunk in chunks for marker in readers.markers_in(chunk))
    if not any(map(match, labels)):
        problem = Conditions(config.conditions).describe_unmatched(labels.elements())
        raise UserError(problem or "No marker of the session so far would make a trial.")
