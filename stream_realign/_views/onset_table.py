"""The table of one condition's broadband onsets."""

from stream_realign._views import markup
from stream_realign._views.findings import is_steady
from stream_realign._views.session_view import ConditionView
from stream_realign._views.text import ms, ms_range
from stream_realign.messages import NetworkChannel

_HEADER = ["channel", "mean onset", "90 % interval", "place in order", "jitter SD", "single trials"]
_CROSSINGS = ["median onset", "over threshold: task", "baseline"]
_FITTED = (
    "Where two channels' places overlap, their order is not known. Jitter is the SD of the true "
    'onset. With "steady" or "only the average", use the mean onset: single trials vary too '
    "little, or are too noisy, to be told apart."
)
_LEGEND = (
    "An onset is the start of a burst of broadband power, measured from the marker. The last two "
    "columns are the shares of trials in which the channel crosses its threshold in the task "
    "window and in the baseline."
)


class OnsetTable:
    """A row for each task-related channel, in order of onset."""

    def __init__(self) -> None:
        self.layout = markup.block()

    def update(self, view: ConditionView) -> None:
        channels = view.network.channels if view.network else {}
        fitted = any(channel.mean_onset is not None for channel in channels.values())
        rows = [
            [name, *_fit(c) * fitted, ms(c.median_onset), *_shares(c)]
            for name, c in channels.items()
        ]
        table = markup.table((_HEADER if fitted else _HEADER[:1]) + _CROSSINGS, rows)
        table += markup.caption(f"{_LEGEND} {_FITTED * fitted}")
        self.layout.text = table if rows else ""


def _fit(channel: NetworkChannel) -> list[str]:
    interval, rank = channel.mean_onset_interval, channel.rank
    untimed = "steady" if is_steady(channel) else "only the average"
    return [
        ms(channel.mean_onset),
        ms_range(interval) if interval else "n/a",
        " to ".join(map(str, dict.fromkeys(rank))) if rank else "n/a",
        ms(channel.jitter),
        "can be timed" if channel.single_trials else untimed,
    ]


def _shares(channel: NetworkChannel) -> list[str]:
    return [f"{channel.task_hit_rate:.0%}", f"{channel.baseline_hit_rate:.0%}"]
