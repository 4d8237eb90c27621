"""What the uncertainty of the time stamps means for a session's results."""

import math
from typing import Any

from stream_realign._acquisition.clock.floor import Placing
from stream_realign._arrays import Z_90
from stream_realign._latency.kept import Reread, Stored

BY_STAMPS = "the time stamps could explain this jitter"
_MARGIN = 2.0  # the stamps' share is itself only an estimate


def placed_anew(epochs: list[Stored], placings: dict[int, Placing]) -> tuple[list[Stored], float]:
    """Return the epochs as all the stamps place them, and the SD of the error that is left."""
    found = [placings.get(epoch.trial, Placing(0.0, 0.0)) for epoch in epochs]
    moved: list[Stored] = [
        Reread.of(e, e.series, placing.late) for e, placing in zip(epochs, found, strict=True)
    ]
    return moved, math.sqrt(sum(placing.sd**2 for placing in found) / len(found))


def allowing_for_stamps(fields: dict[str, Any], sd: float) -> dict[str, Any]:
    """Return fields of `quality` without the jitter that stamps with this error could explain."""
    if not sd or not fields["jitter"]:
        return fields

    def less(value: float, share: float) -> float:
        return math.sqrt(max(value**2 - share**2, 0))

    spreads, peak = fields["jitter_interval"], fields["peak"]
    intervals = {name: (less(low, _MARGIN * sd), high) for name, (low, high) in spreads.items()}
    revised: dict[str, Any] = {
        "jitter": {name: less(value, sd) for name, value in fields["jitter"].items()},
        "jitter_interval": intervals,
        "peak_interval": {
            name: tuple(
                peak[name] + side * math.hypot(end - peak[name], Z_90 * sd)
                for side, end in zip((-1, 1), ends, strict=True)
            )
            for name, ends in fields["peak_interval"].items()
        },
    }
    if any(low for low, _ in spreads.values()) and not any(low for low, _ in intervals.values()):
        note = f"{BY_STAMPS}: their own error has an SD of about {1000 * sd:.2g} ms"
        revised["warnings"] = [*fields.get("warnings", []), note]
        revised["verdict"] = fields["verdict"].replace("aligned", "no_gain")
    return fields | revised
