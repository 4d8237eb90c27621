"""The pages' pieces of HTML. Every function here escapes the text that it is given."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from bokeh.models import Div

from stream_realign._views.plotting import escaped

_TONES = {
    "good": ("#1b7837", "#e7f4ea"),
    "bad": ("#b2182b", "#fdecea"),
    "open": ("#8a6100", "#fff6dd"),
    "note": ("#1f4e79", "#eaf1f8"),
}
_SETTING = re.compile(r"`([a-z_.]+(?:: [^`]+)?)`")
_STYLE = """
:host { font: 15px/1.45 system-ui, sans-serif; } .bk-clearfix { width: 100%; }
h1 { font-size: 22px; margin: 8px 0 2px; } h2 { font-size: 18px; margin: 16px 0 4px; }
small { font-size: 14px; font-weight: normal; color: #555; } p { margin: 4px 0; }
table { border-collapse: collapse; } td, th { text-align: left; padding: 2px 18px 2px 0; }
th { border-bottom: 1px solid #ccc; } summary { cursor: pointer; margin: 4px 0; }
"""


def block(**options: Any) -> Any:
    """Return an empty block, whose `text` must be made by the functions below."""
    return Div(disable_math=True, sizing_mode="stretch_width", stylesheets=[_STYLE], **options)


def paragraph(text: str) -> str:
    return f"<p>{escaped(text)}</p>"


def caption(text: str) -> str:
    return f"<p><small>{escaped(text)}</small></p>"


def heading(text: str, remark: str = "") -> str:
    return f"<h2>{escaped(text)} <small>{escaped(remark)}</small></h2>"


def box(tone: str, headline: str, detail: str) -> str:
    ink, paper = _TONES[tone]
    style = f"border-left: 5px solid {ink}; background: {paper}; padding: 6px 12px"
    lead = f'<strong style="color: {ink}">{escaped(headline)}.</strong>'
    words = _SETTING.sub(r"<code>\1</code>", escaped(detail))
    return f'<p style="{style}">{lead} {words}</p>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{escaped(name)}" for name in header)]
    lines += ["".join(f"<td>{escaped(str(cell))}" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def folded(summary: str, markup: str, opened: bool = False) -> str:
    """Return `markup`, which is HTML already, behind a line to click on."""
    return f"<details{' open' * opened}><summary>{escaped(summary)}</summary>{markup}</details>"
