"""A page that needs no other file, no network and no server.

Making Bokeh's figures takes far longer than filling them. So figures that are alike are made once,
and the page holds what changes from one filling to the next.
The browser draws each when it is shown.
"""

from pathlib import Path
from typing import Any

from bokeh.core.json_encoder import serialize_json
from bokeh.core.serialization import Serializer
from bokeh.document import Document
from bokeh.resources import Resources

from stream_realign._core.model_file import replacing
from stream_realign._views import markup
from stream_realign._views.plotting import escaped

_DRAW = """
function draw(place, number) {
  if (place.dataset.drawn || place.closest("details:not([open])")) return
  place.dataset.drawn = true
  const text = document.getElementById(place.dataset.figures).textContent
  const withOwnIds = (key, value) => key == "id" ? `${number}-${value}` : value
  const [first, ...changes] = JSON.parse(text, withOwnIds)
  const figures = Bokeh.require("document").Document.from_json(first)
  changes.slice(0, Number(place.dataset.changes)).forEach(each => figures.apply_json_patch(each))
  Bokeh.embed.add_document_standalone(figures, place)
}
const drawAll = () => document.querySelectorAll("[data-figures]").forEach(draw)
document.addEventListener("toggle", drawAll, true)
drawAll()
"""


class Figures:
    """A Bokeh layout that may be filled anew, and shown again."""

    def __init__(self, name: str, layout: Any) -> None:
        self._name = name
        self._document = Document()
        self._document.add_root(layout)
        self._events: list[Any] = []
        self._states: list[str] = []

    def as_they_are(self) -> str:
        """Return the HTML of a place in which they are drawn as they are now."""
        if not self._states:
            self._states.append(serialize_json(self._document.to_json(deferred=False)))
            self._document.on_change(lambda event: self._events.append(event))
        elif self._events:
            models = self._document.models
            serializer = Serializer(references=models.synced_references, deferred=False)
            self._states.append(serialize_json({"events": serializer.encode(self._events)}))
            models.flush_synced(lambda model: not serializer.has_ref(model))
            self._events = []
        return f'<div data-figures="{self._name}" data-changes="{len(self._states) - 1}"></div>'

    def script(self) -> str:
        states = ",".join(self._states).replace("<", "\\u003c")
        return f'<script type="application/json" id="{self._name}">[{states}]</script>'


class Page:
    """`body` is a list of pieces of HTML, as `markup` makes them."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._figures: list[Figures] = []
        self.body = [f"<h1>{escaped(title)}</h1>"]

    def figures(self, layout: Any) -> Figures:
        self._figures.append(Figures(f"figures-{len(self._figures)}", layout))
        return self._figures[-1]

    def draw(self, layout: Any) -> None:
        self.body.append(self.figures(layout).as_they_are())

    def write(self, path: Path) -> Path:
        bokeh = Resources("inline", components=["bokeh", "bokeh-widgets"]).render_js()
        parts = [
            '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
            f"<title>{escaped(self._title)}</title>",
            f"<style>{markup.STYLE} body {{ margin: 0 16px 16px; }}</style>",
            *self.body,
            bokeh,
            *(each.script() for each in self._figures),
            f"<script>{_DRAW}</script></html>",
        ]
        with replacing(path) as file:
            file.write("\n".join(parts).encode())
        return path
