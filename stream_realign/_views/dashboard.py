"""The page that monitor and report share: health, verdicts, then each condition's figures."""

from bokeh.layouts import column
from bokeh.models import Div

from stream_realign._views import text
from stream_realign._views.alignment_figures import AlignmentFigures
from stream_realign._views.onset_figures import OnsetFigures
from stream_realign._views.plotting import escaped
from stream_realign._views.session_view import ConditionView, SessionView

_TONES = {
    "good": ("#1b7837", "#e7f4ea"),
    "bad": ("#b2182b", "#fdecea"),
    "open": ("#8a6100", "#fff6dd"),
}
_STYLE = """
:host { font: 15px/1.45 system-ui, sans-serif; } .bk-clearfix { width: 100%; }
h1 { font-size: 22px; margin: 8px 0 2px; } h2 { font-size: 18px; margin: 16px 0 4px; }
small { font-size: 14px; font-weight: normal; color: #555; } p { margin: 4px 0; }
table { border-collapse: collapse; } td, th { text-align: left; padding: 2px 18px 2px 0; }
"""


def block(markup: str = "") -> Div:
    """Return a block of HTML, in which everything from users must already be `escaped`."""
    return Div(text=markup, disable_math=True, sizing_mode="stretch_width", stylesheets=[_STYLE])


def _box(tone: str, headline: str, detail: str) -> str:
    ink, paper = _TONES[tone]
    style = f"border-left: 5px solid {ink}; background: {paper}; padding: 6px 12px"
    lead = f'<strong style="color: {ink}">{escaped(headline)}.</strong>'
    return f'<p style="{style}">{lead} {escaped(detail)}</p>'


class _Section:
    def __init__(self) -> None:
        self._words, self._changes = block(), -1
        self._figures: dict[type, AlignmentFigures | OnsetFigures] = {}
        self.layout = column(self._words, sizing_mode="stretch_width")

    def update(self, view: ConditionView) -> None:
        if view.changes == self._changes:
            return
        self._changes = view.changes
        markers = ", ".join(list(dict.fromkeys(trial.marker for trial in view.trials))[:8])
        about = " | ".join(
            [text.tally(view), f"markers: {markers}"]
            + [f"method: {q.method}" for q in [view.quality] if q]
        )
        self._words.text = (
            f"<h2>{escaped(view.name)} <small>{escaped(about)}</small></h2>"
            + "".join(
                _box(finding.tone, finding.headline, finding.detail)
                for finding in text.findings(view)
            )
        )
        for kind, wanted in ((AlignmentFigures, view.quality), (OnsetFigures, view.network)):
            if wanted and kind not in self._figures:
                self._figures[kind] = kind()
                self.layout.children = [*self.layout.children, self._figures[kind].layout]
        for figures in self._figures.values():
            figures.update(view)


class Dashboard:
    """Built empty; `update` brings it up to a view, redrawing only the conditions that changed."""

    def __init__(self, title: str) -> None:
        self._title, self._top = title, block()
        self._sections: dict[str, _Section] = {}
        self.layout = column(self._top, sizing_mode="stretch_width", margin=(0, 16, 16, 16))

    def update(self, view: SessionView, alarm: str = "") -> None:
        state = text.health(view.status) if view.status else "waiting for the service"
        warnings = [alarm] * bool(alarm) + (view.status.warnings if view.status else [])
        parts = [f"<h1>{escaped(self._title)}</h1><p>{escaped(state)}</p>"]
        parts += [_box("open", "Warning", warning) for warning in warnings]
        for name, condition in view.conditions.items():
            if len(view.conditions) > 1:
                parts += [
                    _box(f.tone, f"{name}: {f.headline}", text.tally(condition))
                    for f in text.findings(condition)
                ]
            if name not in self._sections:
                self._sections[name] = _Section()
                self.layout.children = [*self.layout.children, self._sections[name].layout]
            self._sections[name].update(condition)
        self._top.text = "".join(parts)
