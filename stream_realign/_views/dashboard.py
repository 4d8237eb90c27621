"""The page that monitor and report share: health, findings, then each condition's figures."""

import re
from typing import Any

from bokeh.layouts import column, row

from stream_realign._views import findings, markup, text
from stream_realign._views.alignment_figures import AlignmentFigures
from stream_realign._views.detector_figure import DetectorFigure
from stream_realign._views.onset_figures import OnsetFigures
from stream_realign._views.onset_table import OnsetTable
from stream_realign._views.plotting import escaped
from stream_realign._views.session_view import ConditionView, SessionView
from stream_realign._views.trial_figures import RunningAuc
from stream_realign._views.waveform_figures import Overlay

_WIDE = {"sizing_mode": "stretch_width"}
_LISTED = 8  # markers, or channels that were left out


class _Section:
    """One condition."""

    def __init__(self) -> None:
        self._words, self._changes = markup.block(), -1
        self._parts: dict[type, Any] = {}
        self.layout = column(self._words, **_WIDE)

    def update(self, view: ConditionView) -> None:
        if view.changes == self._changes:
            return
        self._changes = view.changes
        markers = _some(list(dict.fromkeys(trial.marker for trial in view.trials)))
        about = [text.tally(view), f"markers: {markers}"]
        about += [f"method: {view.quality.method}"] if view.quality and view.quality.timed else []
        self._words.text = markup.heading(view.name, " | ".join(about))
        onsets = bool(view.network and view.network.channels)
        if view.network and not onsets:
            self._words.text += markup.caption("No onsets are drawn: no channel is task-related.")
        forecast = view.template and "detector" in view.template.arrays
        wanted = {
            AlignmentFigures: view.quality and view.quality.timed,
            DetectorFigure: forecast,
            OnsetFigures: onsets,
            OnsetTable: view.network,
        }
        for kind in wanted:
            if wanted[kind] and kind not in self._parts:
                self._parts[kind] = kind()
                shown = [self._parts[each].layout for each in wanted if each in self._parts]
                self.layout.children = [self._words, *shown]
        for part in self._parts.values():
            part.update(view)


class _Together:
    """The conditions in one figure, and the classifier that tells them apart."""

    def __init__(self) -> None:
        self._overlay, self._changes = Overlay(), -1
        self._auc: RunningAuc | None = None
        self._figures = row(self._overlay.layout, **_WIDE)
        title = markup.block(text=markup.heading("All conditions"))
        self.layout = column(title, self._overlay.chooser, self._figures, **_WIDE)

    def update(self, view: SessionView) -> None:
        changes = sum(condition.changes for condition in view.conditions.values())
        if changes == self._changes:
            return
        self._changes = changes
        self._overlay.update(view)
        if classified := view.classified:
            self._auc = self._auc or RunningAuc()
            self._auc.update(classified)
            self._figures.children = [self._overlay.layout, self._auc.layout]


class Dashboard:
    """Built empty; `update` brings it up to a view, redrawing only the conditions that changed."""

    def __init__(self, title: str) -> None:
        self._title, self._top, self._channels = title, markup.block(), markup.block()
        self._together: _Together | None = None
        self._sections: dict[str, _Section] = {}
        self.layout = column(self._top, margin=(0, 16, 16, 16), **_WIDE)

    def update(self, view: SessionView, alarm: str = "") -> None:
        self._top.text = f"<h1>{escaped(self._title)}</h1>{_summary(view, alarm)}"
        self._channels.text = _channels(view)
        if not self._together and sum(bool(c.quality) for c in view.conditions.values()) > 1:
            self._together = _Together()
        if self._together:
            self._together.update(view)
        for name, condition in view.conditions.items():
            if name not in self._sections:
                self._sections[name] = _Section()
            self._sections[name].update(condition)
        parts = [part.layout for part in (self._together, *self._sections.values()) if part]
        self.layout.children = [self._top, self._channels, *parts]


def _summary(view: SessionView, alarm: str) -> str:
    state = text.health(view.status) if view.status else "waiting for the service"
    state = re.sub("^stopped", "The session has ended", state)
    warnings = [alarm] * bool(alarm) + view.warnings
    parts = [
        markup.paragraph(state),
        *(markup.box("open", "Warning", w[:1].upper() + w[1:]) for w in warnings),
    ]
    for name, condition in view.conditions.items():
        prefix = f"{name}: " * (len(view.conditions) > 1)
        for found in findings.of_condition(condition):
            parts.append(markup.box(found.tone, prefix + found.headline, found.detail))
    parts += [markup.box(f.tone, f.headline, f.detail) for f in findings.of_session(view)]
    return "".join(parts)


def _channels(view: SessionView) -> str:
    used, left_out = view.channels, view.status.left_out if view.status else {}
    if not used:
        return ""
    summary = f"{text.counted(len(used), 'channel')} used"
    summary += f"; left out: {_some(list(left_out))}" if left_out else ""
    reasons = markup.table(["left out", "why"], left_out.items()) if left_out else ""
    return markup.folded(summary, markup.paragraph(f"Used: {', '.join(used)}") + reasons)


def _some(names: list[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more} more" if more > 0 else "")
