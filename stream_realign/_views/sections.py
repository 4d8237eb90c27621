"""The figures that monitor and report share: each condition's, and those of all together."""

from typing import Any

from bokeh.layouts import column, row

from stream_realign._views import markup, summary, text
from stream_realign._views.alignment_figures import AlignmentFigures
from stream_realign._views.detector_figure import DetectorFigure
from stream_realign._views.onset_figures import OnsetFigures
from stream_realign._views.onset_table import OnsetTable
from stream_realign._views.session_view import ConditionView, SessionView
from stream_realign._views.trial_figures import RunningAuc
from stream_realign._views.waveform_figures import Overlay

_WIDE = {"sizing_mode": "stretch_width"}


def heading(view: ConditionView) -> str:
    markers = summary.some(list(dict.fromkeys(trial.marker for trial in view.trials)))
    about = [text.tally(view), f"markers: {markers}"]
    about += [f"method: {view.quality.method}"] if view.quality and view.quality.timed else []
    return markup.heading(view.name, " | ".join(about))


class Section:
    """Built empty. `update` fills it with any condition, and makes the figures that it needs."""

    def __init__(self) -> None:
        self._words = markup.block()
        self._parts: dict[type, Any] = {}
        self.layout = column(self._words, **_WIDE)

    def update(self, view: ConditionView) -> None:
        onsets = bool(view.network and view.network.channels)
        silent = markup.caption("No onsets are drawn: no channel is task-related.")
        self._words.text = silent if view.network and not onsets else ""
        wanted = {
            AlignmentFigures: view.quality and view.quality.timed,
            DetectorFigure: view.template and "detector" in view.template.arrays,
            OnsetFigures: onsets,
            OnsetTable: onsets,
        }
        shown = []
        for kind in filter(wanted.get, wanted):
            if kind not in self._parts:
                self._parts[kind] = kind()
            self._parts[kind].update(view)
            shown.append(self._parts[kind].layout)
        self.layout.children = [self._words, *shown]


class Together:
    """The conditions in one figure, and the classifier that tells them apart."""

    def __init__(self) -> None:
        self._overlay = Overlay()
        self._auc: RunningAuc | None = None
        self._figures = row(self._overlay.layout, **_WIDE)
        title = markup.block(text=markup.heading("All conditions"))
        self.layout = column(title, self._overlay.chooser, self._figures, **_WIDE)

    @staticmethod
    def suits(view: SessionView) -> bool:
        return sum(bool(each.quality) for each in view.conditions.values()) > 1

    def update(self, view: SessionView) -> None:
        self._overlay.update(view)
        if classified := view.classified:
            self._auc = self._auc or RunningAuc()
            self._auc.update(classified)
            self._figures.children = [self._overlay.layout, self._auc.layout]
