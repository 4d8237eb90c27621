"""Writing an output folder as the session goes. A failed write is reported and tried again."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import filelock
import msgspec
import numpy as np

from stream_realign import __version__
from stream_realign._adapters.files import new_settings, summary_tables
from stream_realign._adapters.files import session_log as log
from stream_realign._adapters.files.appending import AppendedFile
from stream_realign._adapters.files.config_file import dump_config, plain_config
from stream_realign._adapters.files.epoch_log import EpochLog
from stream_realign._adapters.files.session_log import About, Entry
from stream_realign._adapters.files.to_mne import with_baseline, write_evoked
from stream_realign._adapters.files.trial_table import Columns, is_edited, realigned_events
from stream_realign._core.model_file import replacing
from stream_realign._errors import UserError, internal_error
from stream_realign._latency.conclusion import with_final_analysis
from stream_realign.config import Config
from stream_realign.messages import Early, Message, Ongoing, Quality, Score, Template, Trial
from stream_realign.messages._summaries import is_final, is_untimed, of_session

_LOCK = ".lock"


def require_unused(path: Path, resumable: bool = True) -> None:
    """A folder that holds anything is never written over."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        resume = f", or carry on a live session with `run --resume {path}`" * resumable
        raise UserError(
            f"{path} already exists and is not empty. Choose another folder for --out{resume}."
        )


def create_folder(
    path: Path, config: Config, source: str, model: Path | None = None, **more: Any
) -> None:
    """Begin an output folder. `more` are further fields of its `About`."""
    require_unused(path)
    path.mkdir(parents=True, exist_ok=True)
    plain = plain_config(config)
    (path / log.CONFIG).write_text(dump_config(plain), encoding="utf-8")
    named = model.name if model else None
    if model and named in (log.MODEL, log.START_MODEL):  # as every session's is
        named = f"{model.resolve().parent.name}/{named}"
    about = About(source=source, model=named, version=__version__, config=plain, **more)
    (path / log.SESSION).write_bytes(msgspec.json.encode(about))


@contextmanager
def sole_use_of(path: Path) -> Iterator[None]:
    """Keep a second service out of a folder. The system lets go of the lock if this one dies."""
    lock = filelock.FileLock(path / _LOCK, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise UserError(
            f"{path} is in use by a service that is still running. Stop that one first: "
            "`stream-realign control status` shows whether it answers."
        ) from None
    try:
        new_settings.finish_exchange(path)
        yield
    finally:
        lock.release()


def finish_exchange_after_a_crash(path: Path) -> None:
    if new_settings.is_unfinished(path):
        with suppress(UserError), sole_use_of(path):
            pass


def remove_unused_folder(path: Path) -> None:
    """Take back our own files from a session that never began, so that a second try may use it."""
    logs = log.MESSAGES, log.JOURNAL, log.RECORDING, log.TABLE, log.SIDECAR
    for name in (log.CONFIG, log.SESSION, log.START_MODEL, _LOCK, *logs):
        (path / name).unlink(missing_ok=True)
    if not any(path.iterdir()):
        path.rmdir()


class OutputFolder:
    """Takes messages into memory, and puts them on disk at `flush`. Use it from one thread."""

    def __init__(self, path: Path, epochs: EpochLog | None = None) -> None:
        self.path, self.problem = path, ""
        self.templates = {
            t.condition: t for t in log.read_templates(path) if isinstance(t, Template)
        }
        self.about = log.read_about(path)
        self.epochs = epochs or EpochLog(path / log.EPOCHS)
        self.concluded: list[Message] = []  # the final analysis, if it is not in the log
        self._messages = AppendedFile.of_lines(path / log.MESSAGES)
        self._revised = AppendedFile.of_lines(path / log.REVISED)
        self._journal = AppendedFile.of_lines(path / log.JOURNAL)
        self._table = AppendedFile.of_lines(path / log.TABLE)
        self._columns = Columns(0.0)
        self._pending: dict[str, Callable[[], None]] = {log.TABLE: self._write_table}
        self._is_exchanging = False

    @property
    def is_saved(self) -> bool:
        """Whether all that cannot be made again is on disk."""
        logs = self._messages, self._revised, self._journal
        return self.epochs.is_saved and not any(each.unwritten for each in logs)

    def begin(self, start: float) -> None:
        """Note the time of the first sample, unless an earlier run has."""
        if self.about.start is None:
            self.amend(start=start)
            self._pending[log.TABLE] = self._write_table

    def amend(self, **fields: Any) -> None:
        """Change session.json."""
        self.about = msgspec.structs.replace(self.about, **fields)
        self._pending = {log.SESSION: self._write_about} | self._pending

    def add(
        self, message: Message, header: bytes, published: bool = True, is_new: bool = True
    ) -> None:
        """Log a message. While new settings take over, it may be only one of these two."""
        if published:
            self._messages.unwritten += header + b"\n"
        if not is_new:
            return
        if self.about.settings > 1:
            self._revised.unwritten += header + b"\n"
        message = self.about.on_the_first_clock(message)
        if isinstance(message, Template):
            self.templates[message.condition] = message
        elif isinstance(message, Ongoing):
            self._pending[f"ongoing {message.trial}"] = partial(self._write_ongoing, message)
        elif isinstance(message, Early | Score):
            self._columns.expect(message)
        elif isinstance(message, Trial):
            if self._columns.admit(message):
                self._pending[log.TABLE] = self._write_table
            self._table.unwritten += self._columns.row(message, {})

    def note(self, entries: Iterable[Entry]) -> None:
        self._journal.unwritten += b"".join(msgspec.json.encode(entry) + b"\n" for entry in entries)

    def take_over(self, new: "OutputFolder") -> None:
        """Go on with the results of new settings, which were made in `new_settings.BEING_MADE`."""
        self.flush()
        new.flush()
        self.amend(config=new.about.config, settings=self.about.settings + 1)
        self.templates = new.templates
        self.epochs = new.epochs
        self._revised.unwritten = new._messages.unwritten
        self._journal.unwritten = new._journal.unwritten
        self._pending[log.TABLE] = self._write_table
        self._is_exchanging = True
        self.flush()

    def move_to(self, path: Path) -> None:
        """Go on in a copy of the folder."""
        self.path = path
        for file in (self._messages, self._revised, self._journal, self._table):
            file.path = path / file.path.name
        self.epochs.move_to(path / log.EPOCHS)

    def flush(self) -> None:
        """Write what is waiting. What fails is named in `problem`, and goes on waiting."""
        if self._is_exchanging and (problem := self._attempt(self._exchange)):
            self.problem = self._attempt(self._messages.flush) or problem
            return
        logs = self._journal, self._messages, self._revised
        problems = [self._attempt(each.flush) for each in logs]
        if not any(problems):  # the other files are made from these
            for name, write in list(self._pending.items()):
                problems.append(self._attempt(write, name))
                if not problems[-1]:
                    del self._pending[name]
            if log.TABLE not in self._pending:
                problems.append(self._attempt(self._table.flush, log.TABLE))
        problems.append(self._attempt(self.epochs.flush, log.EPOCHS))
        self.problem = next(filter(None, problems), "")

    def conclude(self) -> None:
        """Make the final analysis again from the kept epochs. After a crash, none has been made."""
        if not (kept := self.epochs.all()) or not (align := log.read_settings(self.path).align):
            return
        qualities = (m for m in log.read_messages(self.path, ["quality"]) if isinstance(m, Quality))
        last: list[Message] = [
            *self.templates.values(),
            *{q.condition: q for q in qualities}.values(),
        ]
        self.concluded, finals = with_final_analysis(align, kept, self.epochs.placings(), last)
        self.templates = {t.condition: t for t in self.concluded if isinstance(t, Template)}
        known = log.read_finals(self.path)
        self.note(Entry(trial=n, final=final) for n, final in finals if known.get(n) != final)

    def finish(self) -> None:
        """Write everything that is made from the whole session."""
        self._pending |= {
            log.TABLE: self._write_table,
            log.SUMMARY: self._write_summaries,
            log.EVENTS: self._write_events,
            log.EVOKED: self._write_evoked,
        }
        self.flush()
        if self.problem and self.is_saved:
            self.problem += f", then run `stream-realign report {self.path}` to write it again"

    def _attempt(self, write: Callable[[], None], name: str = "") -> str:
        """Return why a write failed, or nothing. One file's failure must not cost another."""
        try:
            write()
        except OSError as error:
            named = error.filename2 or self.path / name  # what a rename failed to replace
            return describe_failure(named, error)
        except Exception as error:
            if name not in (log.SUMMARY, log.EVENTS, log.EVOKED):
                raise
            return internal_error(error, f"in writing {name}")
        return ""

    def _exchange(self) -> None:
        if (staged := self.path / new_settings.BEING_MADE).exists():
            (staged / log.SESSION).write_bytes(msgspec.json.encode(self.about))
        new_settings.declare_complete(self.path)
        new_settings.finish_exchange(self.path)
        self.epochs.move_to(self.path / log.EPOCHS)
        self._is_exchanging = False

    def _write_about(self) -> None:
        self._replace(log.SESSION, msgspec.json.encode(self.about))

    def _write_table(self) -> None:
        trials = log.read_trials(self.path)
        columns = Columns(self.about.start or 0.0, log.read_columns(self.path, trials))
        for message in log.read_messages(self.path, ("early", "score")):
            if isinstance(message, Early | Score):
                columns.expect(message)
        finals = log.read_finals(self.path)
        for trial in trials:
            columns.admit(trial, finals.get(trial.trial, {}))
        rows = (columns.row(trial, finals.get(trial.trial, {})) for trial in trials)
        self._replace(log.SIDECAR, columns.sidecar())
        content = b"".join([columns.header(), *rows])
        self._keep_edited_table(content)
        self._replace(log.TABLE, content)
        self._columns = columns
        self._table.unwritten.clear()

    def _keep_edited_table(self, new: bytes) -> None:
        """Copy a table that the user has changed, before it is written over."""
        table = self.path / log.TABLE
        if table.exists() and is_edited(old := table.read_bytes(), new):
            copies = (self.path / f"trials-edited-{n}.tsv" for n in itertools.count(1))
            next(c for c in copies if not c.exists() or c.read_bytes() == old).write_bytes(old)

    def _write_summaries(self) -> None:
        logged = log.read_messages(self.path, summary_tables.TOPICS)
        messages, failures = itertools.chain(logged, self.templates.values(), self.concluded), []
        start = self.about.start or 0.0
        detects = "detect" in (self.about.config or {})
        for name, content in summary_tables.summary_tables(messages, start, detects):
            try:
                self._replace(name, content)
            except OSError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _write_events(self) -> None:
        trials, finals = log.read_trials(self.path), log.read_finals(self.path)
        if finals or any(template.anchors for template in self.templates.values()):
            start, rate = self.about.start or 0, log.read_rate(self.path)
            self._replace(log.EVENTS, realigned_events(trials, finals, start, rate))

    def _write_evoked(self) -> None:
        own = map(of_session, self.templates.values())
        aligned = [t for t in own if is_final(t) or (t.trials and (t.anchors or is_untimed(t)))]
        if aligned:
            same = [t for t in aligned if t.channels == aligned[-1].channels]  # a file has one set
            evoked = [with_baseline(t, which) for t in same for which in ("realigned", "average")]
            write_evoked(self.path / log.EVOKED, evoked)

    def _write_ongoing(self, message: Ongoing) -> None:
        (self.path / log.ONGOING).mkdir(exist_ok=True)
        np.savez(self.path / log.ONGOING / f"trial-{message.trial:06}.npz", **message.arrays)

    def _replace(self, name: str, content: bytes) -> None:
        path = self.path / name
        if not (path.is_file() and path.read_bytes() == content):
            with replacing(path) as file:
                file.write(content)


def describe_failure(folder: Path, error: OSError) -> str:
    cure = "free some space, or close any program that has it open"
    return f"cannot write to {folder} ({error.strerror or error}): {cure}"
