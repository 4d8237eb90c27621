"""Writing an output folder as the session goes. A failed write is reported and tried again."""

import io
import itertools
import os
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from stream_realign import __version__
from stream_realign._adapters.files import session_log as log
from stream_realign._adapters.files import summary_tables
from stream_realign._adapters.files.config_file import dump_config, load_config
from stream_realign._adapters.files.epoch_log import EpochLog
from stream_realign._adapters.files.session_log import About, Entry
from stream_realign._adapters.files.to_mne import with_baseline
from stream_realign._adapters.files.trial_table import Columns, is_edited, realigned_events
from stream_realign._core.model_file import replacing
from stream_realign._errors import UserError, internal_error
from stream_realign._latency.conclusion import with_final_analysis
from stream_realign.config import Config
from stream_realign.messages import Early, Message, Ongoing, Quality, Score, Template, Trial
from stream_realign.messages._summaries import is_final, is_untimed, of_session


class _Log:
    """A file that is only appended to. What could not be written waits in memory."""

    def __init__(self, path: Path) -> None:
        self.path, self.unwritten = path, bytearray()
        if path.exists() and path.stat().st_size:
            with path.open("rb") as file:
                file.seek(-1, os.SEEK_END)
                self.unwritten += b"" if file.read() == b"\n" else b"\n"

    def flush(self) -> None:
        if self.unwritten:
            with io.FileIO(self.path, "a") as file:
                while self.unwritten:
                    del self.unwritten[: file.write(self.unwritten)]


def require_unused(path: Path, resumable: bool = True) -> None:
    """A folder that holds anything is never written over."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        resume = f", or carry on a live session with `run --resume {path}`" * resumable
        raise UserError(
            f"{path} already exists and is not empty. Choose another folder for --out{resume}."
        )


def create_folder(path: Path, config: Config, source: str, model: Path | None = None) -> None:
    """Begin an output folder."""
    require_unused(path)
    path.mkdir(parents=True, exist_ok=True)
    (path / log.CONFIG).write_text(dump_config(config), encoding="utf-8")
    named = model.name if model else None
    if model and named == log.MODEL:  # as every session's is
        named = f"{model.resolve().parent.name}/{named}"
    about = About(source=source, model=named, version=__version__)
    (path / log.SESSION).write_bytes(msgspec.json.encode(about))


def remove_unused_folder(path: Path) -> None:
    """Take back our own files from a session that never began, so that a second try may use it."""
    for name in (log.CONFIG, log.SESSION, log.MESSAGES, log.TABLE, log.SIDECAR):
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
        self._about, self.epochs = log.read_about(path), epochs or EpochLog(path / log.EPOCHS)
        self.concluded: list[Message] = []  # the final analysis, if it is not in the log
        self._messages, self._journal, self._table = (
            _Log(path / n) for n in (log.MESSAGES, log.JOURNAL, log.TABLE)
        )
        self._columns = Columns(0.0)
        self._pending: dict[str, Callable[[], None]] = {log.TABLE: self._write_table}

    def begin(self, start: float) -> None:
        """Note the time of the first sample, unless an earlier run has."""
        if self._about.start is None:
            self._about = msgspec.structs.replace(self._about, start=start)
            self._pending[log.SESSION] = lambda: self._replace(
                log.SESSION, msgspec.json.encode(self._about)
            )
            self._pending[log.TABLE] = self._write_table

    def add(self, message: Message, header: bytes) -> None:
        self._messages.unwritten += header + b"\n"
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

    def flush(self) -> None:
        """Write what is waiting. What fails is named in `problem`, and goes on waiting."""
        problems = [self._attempt(self._journal.flush), self._attempt(self._messages.flush)]
        if not any(problems):  # the other files are made from these two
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
        if not (kept := self.epochs.all()) or not (
            align := load_config(self.path / log.CONFIG).align
        ):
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
        if self.problem and not (self._journal.unwritten or self._messages.unwritten):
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

    def _write_table(self) -> None:
        trials = log.read_trials(self.path)
        columns = Columns(self._about.start or 0.0, log.read_columns(self.path, trials))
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
        for name, content in summary_tables.summary_tables(messages, self._about.start or 0.0):
            try:
                self._replace(name, content)
            except OSError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _write_events(self) -> None:
        trials, finals = log.read_trials(self.path), log.read_finals(self.path)
        if finals or any(template.anchors for template in self.templates.values()):
            start, rate = self._about.start or 0, log.read_rate(self.path)
            self._replace(log.EVENTS, realigned_events(trials, finals, start, rate))

    def _write_evoked(self) -> None:
        own = map(of_session, self.templates.values())
        aligned = [t for t in own if is_final(t) or (t.trials and (t.anchors or is_untimed(t)))]
        if aligned:
            import mne

            same = [t for t in aligned if t.channels == aligned[-1].channels]  # a file has one set
            evoked = [with_baseline(t, which) for t in same for which in ("realigned", "average")]
            for each in evoked:  # FIF holds Latin-1 only
                each.comment = _ascii(each.comment)
                each.info["description"] = _ascii(each.info["description"] or "") or None
                each.rename_channels(_ascii, verbose="error")
            with tempfile.TemporaryDirectory(prefix=".", dir=self.path) as scratch:
                whole = Path(scratch, log.EVOKED)
                mne.write_evokeds(whole, evoked, verbose="error")
                whole.replace(self.path / log.EVOKED)

    def _write_ongoing(self, message: Ongoing) -> None:
        (self.path / "ongoing").mkdir(exist_ok=True)
        np.savez(self.path / "ongoing" / f"trial-{message.trial:06}.npz", **message.arrays)

    def _replace(self, name: str, content: bytes) -> None:
        path = self.path / name
        if not (path.is_file() and path.read_bytes() == content):
            with replacing(path) as file:
                file.write(content)


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


def describe_failure(folder: Path, error: OSError) -> str:
    cure = "free some space, or close any program that has it open"
    return f"cannot write to {folder} ({error.strerror or error}): {cure}"
