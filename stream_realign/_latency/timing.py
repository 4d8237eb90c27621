"""What the uncertainty of the time stamps means for a session's results."""

import math
from typing import Any

import numpy as np

from stream_realign._acquisition.clock.floor import Placing
from stream_realign._arrays import Array
from stream_realign._latency.kept import Reread, Stored
from stream_realign._latency.population import FEWEST
from stream_realign._signal.spread import widened

BY_STAMPS = "the time stamps could explain this jitter"
MARGIN = 2.0  # the stamps' share is itself only an estimate
_BLOCKS = 8  # parts of a session, in each of which a link's delay may be another


def placed_anew(epochs: list[Stored], placings: dict[int, Placing]) -> tuple[list[Stored], float]:
    """Return the epochs as all the stamps place them, and the SD of the error that is left.

    Those that lost samples may have misplaced are left out, unless they are the most.
    """
    found = [(epoch, placings.get(epoch.trial, Placing(0.0, 0.0))) for epoch in epochs]
    sure = [(epoch, placing) for epoch, placing in found if not placing.doubtful]
    found = sure if len(sure) >= max(FEWEST, len(found) / 2) else found
    moved: list[Stored] = [Reread.of(epoch, epoch.series, placing.late) for epoch, placing in found]
    return moved, math.sqrt(sum(placing.sd**2 for _, placing in found) / len(found))


def error_of_difference(first: Array, second: Array, sd: float) -> float:
    """Return the SD that the stamps add to the difference of two sets of a session's trials.

    Their error changes slowly: along a line if the amplifier's rate is misjudged, and from one
    part of the session to the next with the link's delay. So it cancels between conditions that
    alternate, and not between blocks.
    """
    weights = second / second.sum() - first / first.sum()
    places = np.arange(len(weights))
    by_the_rate = weights @ (places - places.mean()) / places.std()
    by_the_delay = [part.sum() for part in np.array_split(weights, _BLOCKS)]
    return MARGIN * sd * math.hypot(by_the_rate, *by_the_delay)


def allowing_for_stamps(fields: dict[str, Any], sd: float) -> dict[str, Any]:
    """Return fields of `quality` without the jitter that stamps with this error could explain."""
    if not sd or not fields["jitter"]:
        return fields

    def less(value: float, share: float) -> float:
        return math.sqrt(max(value**2 - share**2, 0))

    spreads, peak = fields["jitter_interval"], fields["peak"]
    intervals = {name: (less(low, MARGIN * sd), high) for name, (low, high) in spreads.items()}
    revised: dict[str, Any] = {
        "jitter": {name: less(value, sd) for name, value in fields["jitter"].items()},
        "jitter_interval": intervals,
        "peak_interval": {
            name: widened(peak[name], low, high, sd)
            for name, (low, high) in fields["peak_interval"].items()
        },
    }
    if any(low for low, _ in spreads.values()) and not any(low for low, _ in intervals.values()):
        note = f"{BY_STAMPS}: their own error has an SD of about {1000 * sd:.2g} ms"
        revised["warnings"] = [*fields.get("warnings", []), note]
        revised["verdict"] = fields["verdict"].replace("aligned", "no_gain")
    return fields | revised
