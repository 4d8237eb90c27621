"""What `analyze` does with one session, and with a group of them."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.group import GROUP, write_group_tables
from stream_realign._adapters.files.output import require_unused
from stream_realign._cli.terminal import progress, say, summarise, warn
from stream_realign._core.migrations import load_model
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._service import parallel
from stream_realign._views import findings
from stream_realign._views.session_view import SessionView
from stream_realign.config import Config

_STEPS = 1000  # of the progress bar, for each session


@dataclass(frozen=True)
class Analysis:
    """The settings that all sessions share. Its methods return what went wrong, if anything."""

    config: Config
    model: Path | None
    frozen: bool

    def single(self, runs: list[Path], out: Path, stop: threading.Event) -> str:
        require_unused(out)
        recording, skipped = self._read(runs)
        with progress("analyze", len(recording.stamps)) as advance:
            view, problems = self._for(runs)._analyse(recording, skipped, out, stop, advance)
        warn(view.warnings)
        summarise(view)
        say(f"Report: {out / 'report.html'}")
        return problems

    def group(
        self, sessions: dict[str, list[Path]], out: Path, processes: int, stop: threading.Event
    ) -> str:
        from stream_realign._views.group_report import write_group_report

        require_unused(out)
        if self.model:
            load_model(self.model)  # so that a wrong path is one error, and not one a session
        out.mkdir(parents=True, exist_ok=True)
        names, problems, done = list(sessions), {}, 0
        warned: dict[str, list[str]] = {}  # the sessions that gave each warning
        jobs = [partial(self._member, runs, out / name) for name, runs in sessions.items()]
        with progress(f"analyze {len(jobs)} sessions", _STEPS * len(jobs)) as advance:

            def reach(sessions_done: float) -> None:
                nonlocal done
                before, done = done, int(_STEPS * sessions_done)
                advance(done - before)

            for index, result in parallel.run_jobs(jobs, min(processes, len(jobs)), stop, reach):
                name, failed = names[index], isinstance(result, Exception)
                lines, notes, problems[name] = (
                    (["not analysed"], [], _why(result)) if failed else result
                )
                problems[name] = _without_folders(problems[name], sessions[name])
                for line in lines:
                    say(f"{name}: {line}")
                for note in notes:
                    warned.setdefault(note, []).append(name)
        for note, those in warned.items():
            warn([f"{'every session' if len(those) == len(names) else ', '.join(those)}: {note}"])
        folders = {name: out / name for name in names}
        write_group_tables(out, folders, problems)
        say(f"Table of the group: {out / GROUP}. Each session's folder has its own report.html.")
        say(f"Report of the group: {write_group_report(out, folders, problems)}")
        failures = [f"\n  - {name}: {problems[name]}" for name in names if problems[name]]
        count = f"{len(failures)} of {len(names)} sessions could not be analysed, or not wholly:"
        return count + "".join(failures) if failures else ""

    def _member(
        self, runs: list[Path], out: Path, stop: threading.Event, reach: Callable[[float], None]
    ) -> tuple[list[str], list[str], str]:
        """Analyse one session of a group; return its findings, its warnings and its problems."""
        (recording, skipped), done = self._read(runs), 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            reach(0.99 * done / len(recording.stamps))

        view, problems = self._for(runs)._analyse(recording, skipped, out, stop, advance)
        problems = problems or "It was interrupted." * stop.is_set()
        return findings.in_brief(view), view.warnings, problems

    def _for(self, runs: list[Path]) -> "Analysis":
        """A session's folder is analysed from the model that it began with, unless one is given."""
        own = runs[0] / session_log.START_MODEL
        if self.model or not own.is_file():
            return self
        return replace(self, model=own, frozen=session_log.read_about(runs[0]).frozen)

    def _analyse(
        self,
        recording: Recording,
        skipped: list[str],
        out: Path,
        stop: threading.Event,
        advance: Callable[[int], None],
    ) -> tuple[SessionView, str]:
        from stream_realign._service.offline import analyze
        from stream_realign._views.report import write_report

        view, start = SessionView(), (self.model, self.frozen)
        problem = analyze(recording, self.config, out, *start, stop, advance, view.take)
        view.put_in_order(self.config.conditions)
        write_report(out)
        return view, " ".join(skipped + [f"The output is incomplete: {problem}."] * bool(problem))

    def _read(self, runs: list[Path]) -> tuple[Recording, list[str]]:
        """Return the runs as one recording, and why each that is not in it was left out."""
        from stream_realign._adapters.files.joining import join_recordings, require_alike
        from stream_realign._adapters.files.recordings import read_recording

        if len(runs) == 1:
            return read_recording(runs[0], self.config), []
        parts: dict[str, Recording] = {}
        skipped = []
        for run in runs:
            try:
                part = read_recording(run, self.config)
                require_alike(next(iter(parts.values()), part), part)
                parts[str(run)] = part
            except (UserError, OSError) as error:
                skipped.append(f"{run.name} is left out. {_without_folders(str(error), [run])}")
        if not parts:
            raise UserError(" ".join(skipped))
        joined, names = join_recordings(list(parts.values())), [Path(run).name for run in parts]
        name = " + ".join(names)
        return replace(joined, name=name, notes=joined.notes + skipped), skipped


def _without_folders(text: str, runs: list[Path]) -> str:
    """Tables and pages are passed on, and a folder's name may be a patient's."""
    folders = {parent for run in runs for parent in (*run.parents, *run.resolve().parents)}
    for folder in sorted(folders, key=lambda each: -len(str(each))):
        if folder.name:
            text = text.replace(f"{folder}{os.sep}", "")
    return text


def _why(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory: try --jobs 1."
    return str(error) if isinstance(error, UserError | OSError) else f"internal error: {error!r}"
