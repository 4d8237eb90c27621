"""report.html: an output folder's findings, figures, methods and settings in one file."""

import html
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import yaml
from bokeh.embed import file_html
from bokeh.resources import INLINE

from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.config_file import dump_config
from stream_realign._adapters.files.epoch_log import was_told_a_prior
from stream_realign._adapters.files.text import open_text
from stream_realign._adapters.files.trial_table import RESPONSE_TIME
from stream_realign._core.model_file import replacing
from stream_realign._views import markup
from stream_realign._views.dashboard import Dashboard
from stream_realign._views.methods_text import methods
from stream_realign._views.session_view import SessionView
from stream_realign.messages import Message

_TOPICS = ("status", "trial", "quality", "network", "contrast")
_CHANGED = (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError)  # by an edit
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
    dashboard = Dashboard(f"Session report: {about.source}{begun}")
    ended = view.status and view.status.state == "stopped"
    dashboard.update(
        view, "" if ended else "The session was not stopped cleanly, or is still running."
    )
    closing = _methods(view, settings, about, folder) + _rejected(folder, about.start or 0)
    closing += markup.folded("Settings", f"<pre>{html.escape(settings)}</pre>")
    dashboard.layout.children = [*dashboard.layout.children, markup.block(text=closing)]
    with replacing(folder / session_log.REPORT) as file:
        file.write(file_html(dashboard.layout, INLINE, "stream-realign report").encode())
    return folder / session_log.REPORT


def _settings(folder: Path, about: session_log.About) -> str:
    if about.config:
        return dump_config(about.config)
    with open_text(folder / session_log.CONFIG) as written:
        return written.read().encode(errors="replace").decode()


def _methods(view: SessionView, settings: str, about: session_log.About, folder: Path) -> str:
    begun = about.model, bool(about.model and was_told_a_prior(folder))
    try:
        paragraph, references = methods(view, yaml.safe_load(settings), about.version, *begun)
    except _CHANGED:
        return markup.caption("There is no methods paragraph, since config.yaml has been changed.")
    title = markup.heading("Methods", "to paste into a paper; add your own preprocessing")
    return title + markup.paragraph(paragraph) + "".join(map(markup.caption, references))


def _rejected(folder: Path, start: float) -> str:
    rows = [
        (t.trial, f"{t.time - start:.3f}", t.condition, t.marker, t.reason or "")
        for t in session_log.read_trials(folder)
        if t.status == "rejected" and t.counted
    ]
    if not rows:
        return markup.paragraph("No trial was rejected.")
    table = markup.table(["trial", "time (s)", "condition", "marker", "reason"], rows)
    return markup.folded(f"Rejected trials: {len(rows)}", table, opened=len(rows) <= _UNFOLDED)
