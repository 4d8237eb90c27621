"""report.html: an output folder's findings, figures, methods and settings in one file."""

import html
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import yaml

from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.config_file import dump_config
from stream_realign._adapters.files.epoch_log import was_told_a_prior
from stream_realign._adapters.files.text import open_text
from stream_realign._adapters.files.trial_table import RESPONSE_TIME
from stream_realign._views import markup, sections, summary, text
from stream_realign._views.methods_text import as_html, methods
from stream_realign._views.page import Page
from stream_realign._views.session_view import SessionView
from stream_realign.messages import Message

_TOPICS = ("status", "trial", "quality", "network", "contrast")
_CHANGED = (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError)  # by an edit
_OPEN = 4  # conditions, whose figures are shown without a click
_UNFOLDED = 10  # rejected trials


def read_view(folder: Path, concluded: Iterable[Message] = ()) -> SessionView:
    """Return a folder's session as it ended, with the final estimates."""
    view = SessionView()
    for message in session_log.read_messages(folder, _TOPICS):
        view.take(message)
    for template in session_log.read_templates(folder):
        view.take(template)
    for message in concluded:
        view.take(message)
    finals, times = session_log.read_finals(folder), {}
    for trial, row in session_log.read_columns(folder, session_log.read_trials(folder)).items():
        with suppress(KeyError, TypeError, ValueError):
            if math.isfinite(seconds := float(row[RESPONSE_TIME])):
                times[trial] = seconds
    for condition in view.conditions.values():
        condition.finals, condition.response_times = finals, times
    return view


def write_report(folder: Path, concluded: Iterable[Message] = ()) -> Path:
    """Write the report, which needs no other file and no network.

    `concluded` is a final analysis that was made after the folder's messages.
    """
    about, view = session_log.read_about(folder), read_view(folder, concluded)
    settings = _settings(folder, about)
    with suppress(*_CHANGED):
        view.put_in_order(yaml.safe_load(settings)["conditions"])
    begun = f", from the calibration {about.model}" if about.model else ""
    source = folder.resolve().name if about.source == "live" else about.source
    page = Page(f"Session report: {source}{begun}")
    ended = view.status and view.status.state == "stopped"
    alarm = "" if ended else "The session was not stopped cleanly, or is still running"
    page.body += [
        markup.caption(text.health(view.status).removeprefix("stopped | ") if view.status else ""),
        summary.lead(view),
        summary.warnings(view, alarm),
        markup.folded("Explanations", summary.explanations(view)),
        summary.channels(view),
    ]
    _add_figures(page, view)
    page.body += [_methods(view, settings, about, folder), _rejected(folder, about.start or 0)]
    page.body.append(markup.folded("Settings", f"<pre>{html.escape(settings)}</pre>"))
    return page.write(folder / session_log.REPORT)


def _add_figures(page: Page, view: SessionView) -> None:
    if sections.Together.suits(view):
        together = sections.Together()
        together.update(view)
        page.draw(together.layout)
    section = sections.Section()
    figures = None
    for place, condition in enumerate(view.conditions.values()):
        section.update(condition)
        figures = figures or page.figures(section.layout)
        heading = markup.Safe(sections.heading(condition))
        page.body.append(markup.folded(heading, figures.as_they_are(), opened=place < _OPEN))


def _settings(folder: Path, about: session_log.About) -> str:
    if about.config:
        return dump_config(about.config)
    with open_text(folder / session_log.CONFIG) as written:
        return written.read()


def _methods(view: SessionView, settings: str, about: session_log.About, folder: Path) -> str:
    begun = about.model, bool(about.model and was_told_a_prior(folder))
    try:
        paragraph, references = methods(view, yaml.safe_load(settings), about.version, *begun)
    except _CHANGED:
        return markup.caption("There is no methods paragraph, since config.yaml has been changed.")
    return as_html(paragraph, references)


def _rejected(folder: Path, start: float) -> str:
    rows = [
        (t.trial, f"{t.time - start:.3f}", t.condition, t.marker, markup.prose(t.reason or ""))
        for t in session_log.read_trials(folder)
        if t.status == "rejected" and t.counted
    ]
    if not rows:
        return markup.paragraph("No trial was rejected.")
    table = markup.table(["trial", "time (s)", "condition", "marker", "reason"], rows)
    return markup.folded(f"Rejected trials: {len(rows)}", table, opened=len(rows) <= _UNFOLDED)
