"""The pages' pieces of HTML. Every function here escapes the text that it is given."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from bokeh.models import Div

from stream_realign._views.plotting import escaped
from stream_realign._views.text import Tone

_TONES = {
    "good": ("#1b7837", "#e7f4ea"),
    "bad": ("#b2182b", "#fdecea"),
    "open": ("#8a6100", "#fff6dd"),
    "note": ("#1f4e79", "#eaf1f8"),
}
_SETTING = re.compile(r"`([a-z_. -]+(?:: [^`]+)?)`")
STYLE = """
:host, body { font: 15px/1.45 system-ui, sans-serif; } .bk-clearfix { width: 100%; }
h1 { font-size: 22px; margin: 8px 0 2px; } h2 { font-size: 18px; margin: 16px 0 4px; }
small { font-size: 14px; font-weight: normal; color: #555; } p { margin: 4px 0; }
table { border-collapse: collapse; } td, th { text-align: left; padding: 2px 18px 2px 0; }
th { border-bottom: 1px solid #ccc; } summary { cursor: pointer; margin: 4px 0; }
summary h2 { display: inline-block; } td:not(:last-child) { white-space: nowrap; }
.tiles { display: flex; gap: 8px; margin: 6px 0; }
.tiles > div { flex: 1; min-width: 0; padding: 4px 10px; border-radius: 4px; }
.tiles * { overflow: hidden; text-overflow: ellipsis; white-space: nowrap; }
.tiles strong, .tiles small { display: block; min-height: 20px; } .tiles strong { font-size: 18px; }
.chips { display: flex; flex-wrap: wrap; gap: 3px; font-size: 12px; }
.chips { max-height: 64px; overflow: auto; }
.chips span { padding: 0 5px; border-radius: 3px; min-height: 14px; }
"""


class Safe(str):
    """HTML that was made here, and goes into a table's cell as it is."""


def block(**options: Any) -> Any:
    """Return an empty block, whose `text` must be made by the functions below."""
    return Div(disable_math=True, stylesheets=[STYLE], **{"sizing_mode": "stretch_width"} | options)


def paragraph(text: str) -> str:
    return f"<p>{escaped(text)}</p>"


def caption(text: str) -> str:
    return f"<p><small>{escaped(text)}</small></p>"


def heading(text: str, remark: str = "") -> str:
    return f"<h2>{escaped(text)} <small>{escaped(remark)}</small></h2>"


def prose(text: str) -> Safe:
    """Return a sentence of ours, in which settings stand between backticks."""
    return Safe(_SETTING.sub(r"<code>\1</code>", escaped(text)))


def link(words: str, path: str) -> Safe:
    return Safe(f'<a href="./{quote(path)}">{escaped(words)}</a>')


def headline(tone: Tone, words: str) -> str:
    stop = "." * (not words.endswith((".", ".npz")))
    return f'<strong style="color: {_TONES[tone][0]}">{prose(words)}{stop}</strong>'


def explained(words: str, detail: str) -> str:
    return f"<p><em>{escaped(words)}.</em> {prose(detail)}</p>"


def box(tone: Tone, words: str, detail: str, large: bool = False) -> str:
    ink, paper = _TONES[tone]
    style = f"border-left: 5px solid {ink}; background: {paper}; padding: 6px 12px"
    style += "; font-size: 20px" * large
    return f'<p style="{style}">{headline(tone, words)} {prose(detail)}</p>'


def tiles(named: Mapping[str, tuple[Tone, str, str]]) -> str:
    """Return a row of tiles, each with a few large words and a line below them."""
    parts = []
    for title, (tone, words, about) in named.items():
        ink, paper = _TONES[tone]
        parts.append(
            f'<div style="background: {paper}"><small>{escaped(title)}</small>'
            f'<strong style="color: {ink}">{escaped(words)}</strong>'
            f"<small>{escaped(about)}</small></div>"
        )
    return f'<div class="tiles">{"".join(parts)}</div>'


def chips(named: Iterable[tuple[Tone | None, str, str]]) -> str:
    """Return small coloured labels, each with a hint. One with no tone is struck out."""
    parts = []
    for tone, words, hint in named:
        style = "color: #777; text-decoration: line-through"
        if tone:
            style = f"color: white; background: {_TONES[tone][0]}"
        parts.append(f'<span style="{style}" title="{escaped(hint)}">{escaped(words)}</span>')
    return f'<div class="chips">{"".join(parts)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{escaped(name)}" for name in header)]
    lines += [
        "".join(f"<td>{cell if isinstance(cell, Safe) else escaped(str(cell))}" for cell in row)
        for row in rows
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def folded(summary: str, markup: str, opened: bool = False) -> str:
    """Return `markup`, which is HTML already, behind a line to click on."""
    line = summary if isinstance(summary, Safe) else escaped(summary)
    return f"<details{' open' * opened}><summary>{line}</summary>{markup}</details>"
