"""A condition that has an average and no latencies: a speller's flashes that are not targets."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.schedule import Schedule
from stream_realign._base.stage import Summary
from stream_realign._base.state import Evidence, Stateful
from stream_realign._latency.verdict import FIRST_VERDICT
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign.config import Align, Config

_SUMMARIES = Schedule(0.1, 50)


def untimed_conditions(config: Config) -> list[str]:
    """Return `classify.other`, unless a contrast asks for its latency."""
    if not (config.classify and config.align):
        return []
    other = config.classify.other
    return [] if any(other in pair for pair in config.align.contrasts) else [other]


class Untimed(Stateful):
    """Its whole response is locked to the marker."""

    count: Evidence[int]
    _sum: Evidence[Array]  # (time, channels)

    def __init__(self, align: Align, layout: Layout, channels: int) -> None:
        self._align = align
        self._layout = layout
        self.count = 0
        self._sum = np.zeros((layout.length, channels), np.float32)
        self.is_due = True  # for a summary; one more of so many trials changes little

    def add(self, epoch: Array) -> None:
        self.count += 1
        self._sum += epoch
        self.is_due = _SUMMARIES.falls_on(self.count)

    def describe(self, summary: Summary, responds: bool) -> None:
        if not self.count:
            return
        layout = self._layout
        times = layout.times
        average = self._sum.T / np.float32(self.count)
        within = average[:, layout.extent]
        summary.template |= {
            "trials": self.count,
            "rate": layout.rate,
            "feature": self._align.feature,
            "windows": layout.spans,
            "nave": {"average": self.count, "realigned": self.count},
            "shifted": False,
        }
        summary.arrays |= {
            "times": times[layout.extent],
            "realigned": np.zeros((len(layout.windows), *within.shape), np.float32),
            "locked": within,
            "average": within,
            "trace_times": times[AR_ORDER:],
            "epoch_average": average[:, AR_ORDER:],
            "epoch_realigned": average[:, AR_ORDER:],
        }
        decided = "not_found" if self.count >= FIRST_VERDICT else "calibrating"
        summary.quality |= {
            "trials": self.count,
            "method": self._align.method,
            "timed": False,
            "response": "present" if responds else decided,
            "verdict": "no_gain",
        }
