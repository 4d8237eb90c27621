"""report.html: an output folder's figures, rejected trials and settings in one file."""

import html
from pathlib import Path

from bokeh.embed import file_html
from bokeh.resources import INLINE

from stream_realign._adapters.files import session_log
from stream_realign._model_file import replacing
from stream_realign._views.dashboard import Dashboard, block
from stream_realign._views.plotting import escaped
from stream_realign._views.session_view import SessionView
from stream_realign.messages import Trial


def read_view(folder: Path) -> SessionView:
    view = SessionView()
    for message in session_log.read_messages(folder, ["status", "trial", "quality", "network"]):
        view.take(message)
    for template in session_log.read_templates(folder):
        view.take(template)
    return view


def write_report(folder: Path) -> Path:
    """Write the report, which needs no other file and no network."""
    about, view = session_log.read_about(folder), read_view(folder)
    dashboard = Dashboard(f"Session report: {about.source}")
    ended = view.status and view.status.state == "stopped"
    dashboard.update(
        view, "" if ended else "The session was not stopped cleanly, or is still running."
    )
    settings = html.escape((folder / session_log.CONFIG).read_text(encoding="utf-8"))
    rejected = [trial for trial in session_log.read_trials(folder) if trial.status == "rejected"]
    closing = f"<h2>Rejected trials</h2>{_table(rejected, about.start or 0)}"
    closing += f"<h2>Settings</h2><pre>{settings}</pre>"
    dashboard.layout.children = [*dashboard.layout.children, block(closing)]
    with replacing(folder / "report.html") as file:
        file.write(file_html(dashboard.layout, INLINE, "stream-realign report").encode())
    return folder / "report.html"


def _table(rejected: list[Trial], start: float) -> str:
    if not rejected:
        return "<p>None.</p>"
    rows = ["<th>trial<th>time (s)<th>condition<th>marker<th>reason"]
    for trial in rejected:
        cells = (
            str(trial.trial),
            f"{trial.time - start:.3f}",
            trial.condition,
            trial.marker,
            trial.reason or "",
        )
        rows.append("".join(f"<td>{escaped(cell)}" for cell in cells))
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
