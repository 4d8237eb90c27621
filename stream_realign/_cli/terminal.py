"""Printing: live views on a terminal, plain lines when piped, and users' text only ever as text."""

import contextlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from stream_realign._adapters.files.text import printable
from stream_realign._views import findings, text
from stream_realign._views.session_view import SessionView
from stream_realign.messages import Detection, Message, Quality, Status, Trial

console = Console(markup=False, emoji=False, highlight=False)
_COLOURS = {"good": "green", "bad": "red", "open": "yellow", "note": ""}
_DISPLAYED = ("status", "trial", "quality", "detection", "network", "contrast")


def say(text: str) -> None:
    print(printable(text), flush=True)


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        print(printable(f"Warning: {note}"), file=sys.stderr, flush=True)


def make_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    table = Table(*header, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    return table


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    (console if console.is_terminal else Console(width=1000)).print(make_table(header, rows))


@contextlib.contextmanager
def progress(task: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar; when piped, it prints a line for each quarter."""
    done = 0

    def plain(count: int) -> None:
        nonlocal done
        before, done = done, done + count
        if 4 * done // total > 4 * before // total:
            say(f"{task}: {((done - 1) % total + 1) / total:.0%}")

    if not console.is_terminal:
        yield plain
        return
    columns = TextColumn(task), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console) as bar:
        number = bar.add_task(task, total=total)

        def drawn(count: int) -> None:
            nonlocal done
            done += count
            bar.update(number, completed=done and (done - 1) % total + 1)  # a loop starts anew

        yield drawn


def summarise(view: SessionView) -> None:
    for name, condition in view.conditions.items():
        say(f"{name}: {text.tally(condition)}")
        for finding in findings.of_condition(condition):
            say(f"  {finding.headline}. {finding.detail}")
    for finding in findings.of_session(view):
        say(f"{finding.headline}. {finding.detail}")


class Display:
    """Shows messages from a thread of its own, so that a stuck terminal holds nothing up."""

    def __init__(self) -> None:
        self.view = SessionView()
        self._inbox: deque[Message] = deque(maxlen=10_000)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def take(self, message: Message) -> None:
        if message.topic in _DISPLAYED:
            self._inbox.append(message)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)

    def _run(self) -> None:
        live = Live(console=console, auto_refresh=False) if console.is_terminal else None
        with contextlib.suppress(OSError), live or contextlib.nullcontext():
            closing = False
            while not closing:
                closing = self._closing.wait(0.25)
                while self._inbox:
                    message = self._inbox.popleft()
                    if self._is_news(message) and (not live or isinstance(message, Detection)):
                        self._print(text.line(message), live)
                    self.view.take(message)
                if live:
                    live.update(self._panel(), refresh=True)

    @staticmethod
    def _print(text: str, live: Live | None) -> None:
        if live:
            console.print(printable(text))
        else:  # not through sys.stdout: a thread stuck on a full pipe would keep its lock at exit
            os.write(
                sys.stdout.fileno(),
                f"{printable(text)}\n".encode(sys.stdout.encoding, "backslashreplace"),
            )

    def _is_news(self, message: Message) -> bool:
        if isinstance(message, Status):
            old = self.view.status
            signs = "state", "warnings", "frozen", "paused", "block", "settings"
            return any(getattr(old, n, 0) != getattr(message, n) for n in signs)
        if isinstance(message, Quality):
            view = self.view.conditions.get(message.condition)
            last = view.quality if view else None
            news = ("verdict", "response", "auc_settled")
            return bool(last) and any(getattr(last, n) != getattr(message, n) for n in news)
        return isinstance(message, Trial | Detection)

    def _panel(self) -> Group:
        status = self.view.status
        lines = [(text.health(status) if status else "starting", "bold")]
        for name, view in self.view.conditions.items():
            lines += [
                (f"{name}: {text.tally(view)}. {f.headline}", _COLOURS[f.tone])
                for f in findings.of_condition(view)
            ]
            lines += [(f"  {text.line(view.trials[-1])}", "")] if view.trials else []
        lines += [(f.headline, _COLOURS[f.tone]) for f in findings.of_session(self.view)]
        lines += [(f"! {warning}", "yellow") for warning in self.view.warnings]
        return Group(*(Text(printable(text), style) for text, style in lines))
