"""The live page, from which a session is run."""

import math
import time

from bokeh.document import Document
from bokeh.layouts import column
from bokeh.models import CustomJS, Div, Toggle

from stream_realign._views import markup, sections, summary
from stream_realign._views.controls import Controls
from stream_realign._views.event_figure import RecentEvents
from stream_realign._views.feed import Feed
from stream_realign._views.glance import at_a_glance
from stream_realign._views.session_view import SessionView

REDRAW = 0.7  # seconds
_PATIENCE = 30.0  # seconds to wait for the browser to draw an update
_WIDE = {"sizing_mode": "stretch_width"}
_WHEN_CUT_OFF = """
if (!top.tags[0]) top.text = words
for (const button of top.document.all_models) if (button.type == "Button") button.disabled = true
"""


class _Receipt:
    """The browser's word that it has drawn the last update.

    Without waiting for it, a slow browser falls ever further behind, and shows old results as new.
    """

    def __init__(self) -> None:
        self.model, self._asked = Div(visible=False, tags=[0], name="0"), -math.inf
        answer = "requestAnimationFrame(() => setTimeout(() => cb_obj.name = `${cb_obj.tags[0]}`))"
        self.model.js_on_change("tags", CustomJS(code=answer))
        self._heard = False  # a page that is still loading misses the question

    def ask(self) -> None:
        self.model.tags, self._asked = [self.model.tags[0] + 1], time.monotonic()

    def awaited(self) -> bool:
        answered = self.model.name == str(self.model.tags[0])
        self._heard |= self.model.name != "0"
        patience = _PATIENCE if self._heard else _PATIENCE / 10
        return not answered and time.monotonic() - self._asked < patience


class _Figures:
    """Those of one view. Only the conditions that have changed are drawn again."""

    def __init__(self) -> None:
        self._events: RecentEvents | None = None
        self._together: sections.Together | None = None
        self._sections: dict[str, tuple[Div, sections.Section]] = {}
        self._drawn: dict[str, int] = {}  # each condition's `changes`
        self.layout = column(**_WIDE)

    def update(self, view: SessionView) -> None:
        parts = []
        if view.scores or view.detections:
            self._events = self._events or RecentEvents()
            self._events.update(view)
            parts.append(self._events.layout)
        changed = [c for c in view.conditions.values() if self._drawn.get(c.name) != c.changes]
        if sections.Together.suits(view):
            self._together = self._together or sections.Together()
            parts.append(self._together.layout)
            if changed:
                self._together.update(view)
        for condition in changed:
            if condition.name not in self._sections:
                self._sections[condition.name] = markup.block(), sections.Section()
            heading, section = self._sections[condition.name]
            heading.text = sections.heading(condition)
            section.update(condition)
            self._drawn[condition.name] = condition.changes
        for heading, section in self._sections.values():
            parts += [heading, section.layout]
        self.layout.children = parts


class MonitorPage:
    """One tab of a browser."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._receipt = _Receipt()
        self._top = markup.block(tags=[False])  # whether the session has ended
        self._controls = Controls(feed)
        self._results = markup.block()
        self._explanations = markup.block(visible=False)
        self._figures = _Figures()
        self._beginnings = feed.beginnings
        unfold = Toggle(label="Explanations")
        unfold.js_link("active", self._explanations, "visible")
        above = self._top, self._controls.layout, self._results, unfold, self._explanations
        self._layout = column(*above, self._figures.layout, margin=(4, 16, 16, 16), **_WIDE)

    def open_in(self, document: Document) -> None:
        document.title = "stream-realign monitor"
        document.add_root(self._receipt.model)
        document.add_root(self._layout)
        words = markup.box(
            "bad", "The monitor has stopped", "This page is out of date.", large=True
        )
        cut_off = CustomJS(args={"top": self._top, "words": words}, code=_WHEN_CUT_OFF)
        document.js_on_event("connection_lost", cut_off)
        if hasattr(document, "config"):  # from Bokeh 3.8 on, it has a banner of its own
            document.config.update(notify_connection_status=False, reconnect_session=False)
        self._redraw()
        document.add_periodic_callback(self._redraw, round(1000 * REDRAW))

    def _redraw(self) -> None:
        feed = self._feed
        view = feed.view
        ended = bool(view.status and view.status.state == "stopped")
        self._top.update(text=at_a_glance(view, feed.silent_for), tags=[ended])
        self._controls.update()
        if self._receipt.awaited() and not ended:
            return

        self._results.text = summary.lead(view) + summary.warnings(view)
        self._explanations.text = summary.explanations(view)
        if self._beginnings != feed.beginnings:
            self._beginnings = feed.beginnings
            self._figures = _Figures()
            self._layout.children = [*self._layout.children[:-1], self._figures.layout]
        self._figures.update(view)
        self._receipt.ask()
