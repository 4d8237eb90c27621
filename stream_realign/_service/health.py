"""What the service and `analyze` say about themselves in `status`."""

from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from stream_realign._engine.engine import Halves
from stream_realign._engine.markers import Conditions
from stream_realign._validation import listing
from stream_realign.config import Config

_RATE_TOLERANCE = 0.02
_PATIENCE = 5  # unmatched markers before a condition with none of its own is reported


class Drift:
    """Watches the least lag of each two seconds. Stamps from a counter make it creep."""

    def __init__(self) -> None:
        self.lag: float | None = None
        self._first: tuple[float, float] | None = None
        self._floors: deque[float] = deque(maxlen=3)
        self._opened, self._least = 0.0, np.inf

    def see(self, now: float, stamp: float) -> None:
        self.lag = now - stamp
        self._opened = self._opened or now
        self._least = min(self._least, self.lag)
        if now - self._opened >= 2:
            self._floors.append(self._least)
            self._first = self._first or (now, self._least)
            self._opened, self._least = now, np.inf

    def warning(self) -> str | None:
        if self._first is None or len(self._floors) < 3:
            return None
        creep = min((floor - self._first[1] for floor in list(self._floors)), key=abs)
        if 0.03 < abs(creep) < 0.05 * (self._opened - self._first[0]):  # more is a sped-up replay
            return (
                f"the signal's stamps have drifted {-1000 * creep:+.0f} ms against their arrival, "
                "which would pass for a change of latency. Have the source stamp with the LSL clock"
            )
        return None


def percentiles(name: str, durations: Iterable[float]) -> dict[str, float]:
    """Return the median, 99th percentile and maximum of some durations."""
    ordered = sorted(durations)
    shares = {"p50": 0.5, "p99": 0.99, "max": 1.0} if ordered else {}
    return {
        f"{name}_{key}": ordered[round(share * (len(ordered) - 1))] for key, share in shares.items()
    }


def engine_fields(halves: Halves, config: Config, nominal: float) -> dict[str, Any]:
    """Return the fields of `status` that the engine knows."""
    intake, learner, clock = halves.intake, halves.learner, halves.intake.front.clock
    unmatched, matched = dict(intake.unmatched), dict(intake.matched)
    warnings = [intake.stamps.problem or intake.stamps.mismatch]
    if clock.count > 5 * nominal and abs(clock.rate / nominal - 1) > _RATE_TOLERANCE:
        warnings.append(
            f"the signal comes at {clock.rate:.1f} Hz, not the {nominal:g} Hz it declares"
        )
    if learner.dead:
        warnings.append(
            f"flat or NaN in the last trial, and not relied on: {listing(learner.dead)}"
        )
    if sum(unmatched.values()) >= (_PATIENCE if matched else 1):
        silent = {name: labels for name, labels in config.conditions.items() if name not in matched}
        warnings.append(Conditions(silent).describe_unmatched(unmatched))
    counts = {"samples": clock.count, "trials": intake.trials, "pending": len(intake.pending())}
    counts |= {status: learner.counts[status] for status in ("ok", "calibrating", "rejected")}
    return {
        "rate": clock.rate if clock.count > nominal else None,
        "counts": counts | {"unmatched": sum(unmatched.values()), "gaps": clock.gaps},
        "unmatched": unmatched,
        "warnings": [warning for warning in warnings if warning],
    }
