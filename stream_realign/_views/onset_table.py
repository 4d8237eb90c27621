"""The table of one condition's broadband onsets."""

import numpy as np

from stream_realign._views import markup
from stream_realign._views.session_view import ConditionView
from stream_realign._views.text import ms, ms_range

_HEADER = ["channel", "median onset", "middle half", "trials with an onset", "false alarms"]
_LEGEND = (
    "An onset is the start of a burst of broadband power, measured from the marker. The middle "
    "half runs from the first to the third quartile of the single-trial onsets. False alarms are "
    "the share of baselines in which the channel crosses its threshold too."
)


class OnsetTable:
    """A row for each task-related channel, in order of onset."""

    def __init__(self) -> None:
        self.layout = markup.block()

    def update(self, view: ConditionView) -> None:
        channels = view.network.channels if view.network else {}
        scored = [trial for trial in view.trials if trial.status == "ok"]
        rows = []
        for name, channel in channels.items():
            onsets = [trial.onsets[name] for trial in scored if name in trial.onsets]
            spread = ms_range(tuple(np.percentile(onsets, [25, 75]))) if onsets else "n/a"
            shares = f"{channel.task_hit_rate:.0%}", f"{channel.baseline_hit_rate:.0%}"
            rows.append([name, ms(channel.median_onset), spread, *shares])
        self.layout.text = markup.table(_HEADER, rows) + markup.caption(_LEGEND) if rows else ""
