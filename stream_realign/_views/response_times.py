"""The final latencies of a condition against the participant's response times."""

import numpy as np

from stream_realign._arrays import Z_90, Array
from stream_realign._signal.spread import Interval
from stream_realign._views.session_view import ConditionView

_FEWEST = 5  # trials


def pairs(view: ConditionView) -> dict[str, Array]:
    """Return each component's response times and latencies, (trials, 2), where both vary."""
    found: dict[str, list[tuple[float, float]]] = {}
    for trial in view.trials if view.response_times else ():
        for name, estimate in view.finals.get(trial.trial, {}).items():
            if trial.trial in view.response_times and estimate.latency is not None:
                found.setdefault(name, []).append(
                    (view.response_times[trial.trial], estimate.latency)
                )
    enough = {name: np.array(rows) for name, rows in found.items() if len(rows) >= _FEWEST}
    return {name: rows for name, rows in enough.items() if np.ptp(rows, axis=0).all()}


def correlations(view: ConditionView) -> dict[str, Interval]:
    """Return Spearman's correlations, with the 90 % intervals of Bonett and Wright (2000)."""
    found = {}
    for name, rows in pairs(view).items():
        r = float(
            np.clip(np.corrcoef([_ranks(column) for column in rows.T])[0, 1], -0.9999, 0.9999)
        )
        reach = Z_90 * np.sqrt((1 + r**2 / 2) / (len(rows) - 3))
        found[name] = Interval(r, *np.tanh(np.arctanh(r) + np.array([-reach, reach])).tolist())
    return found


def _ranks(values: Array) -> Array:
    """Equal values share a rank."""
    ordered = np.sort(values)
    return np.asarray(np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right"))
