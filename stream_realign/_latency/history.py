"""What is kept of the trials that have left the buffer, so that summaries cover the session."""

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._base.state import Evidence, Stateful
from stream_realign._latency.population import Sample
from stream_realign._signal.posterior import FINE, moved

_MOST_TRIALS = 10_000


class History(Stateful):
    """The last `_MOST_TRIALS` of them. Each row is written once."""

    _parts: Evidence[dict[str, Sliding]]

    def __init__(self) -> None:
        self._parts = {}

    def add(self, fitted: Sample, zero: Array) -> None:
        """Keep the oldest `fitted` trial.

        `zero` is the reference's shift that stands for the anchor, which changes as it learns.
        """
        row = {"zero": zero, "conditions": fitted.conditions[0], "shifts": fitted.shifts[0]}
        row |= {f"likelihood{k}": rows[0] for k, rows in enumerate(fitted.likelihoods)}
        for name, value in row.items():
            empty = Sliding(np.zeros((0, *value.shape), value.dtype))
            self._parts.setdefault(name, empty).append(value, _MOST_TRIALS)

    def before(self, fitted: Sample, zero: Array) -> Sample:
        """Return these trials, moved to the reference's present `zero`, and then the `fitted`."""
        if not self._parts:
            return fitted
        kept = {name: part.rows for name, part in self._parts.items()}
        moves = zero - kept["zero"]
        likelihoods = [moved(kept[f"likelihood{k}"], FINE * by) for k, by in enumerate(moves.T)]
        return Sample.joined(
            [Sample(kept["conditions"], kept["shifts"] + moves, likelihoods), fitted]
        )
