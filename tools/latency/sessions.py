"""The real recordings on which latencies are measured, each with its target markers alone."""

from functools import cache

from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign._simulation.session import jitter_reduction
from tools import harness, spellers

MAX_SHIFT = 0.2
ODDBALLS = {  # files, marker, window
    "eeglab-tutorial": ("eeglab-tutorial/*.set", "square", (0.1, 0.7)),
    "bci2000": ("bci2000/eeg2_*.dat", "StimulusType=1", (0.1, 0.8)),
    "muse-p300": ("muse-p300/*.csv", "2", (0.1, 0.6)),
}
CLEAR = ("eeglab-tutorial", "gtec-S1", "gtec-S2", "gtec-S4")  # those with a clear response


@cache
def load(name: str) -> Recording:
    """Read one of `ODDBALLS` or of `spellers.SPELLERS`."""
    if name in ODDBALLS:
        return harness.real(*ODDBALLS[name][:2])
    whole = spellers.load(name)
    return harness.with_markers(whole, [t for t, m in whole.markers if m.endswith(" target")])


def window(name: str) -> tuple[float, float]:
    return ODDBALLS[name][2] if name in ODDBALLS else (0.05, 0.65)


def config(name: str, longer: float = 0.0) -> dict:
    low, high = window(name)
    return harness.align_config(low, high + longer, MAX_SHIFT)


def moved(name: str, seed: int) -> tuple[Recording, Array]:
    """Return a recording with its markers moved, and what that adds to each trial's latency."""
    times = harness.marker_times(load(name))
    offsets = harness.offsets(seed, len(times))
    return harness.with_markers(load(name), times + offsets), -offsets


def recovered(latencies: Array, truth: Array) -> float:
    """Return the jitter reduction over the last two thirds of the trials."""
    return jitter_reduction(latencies[len(truth) // 3 :], truth[len(truth) // 3 :])
