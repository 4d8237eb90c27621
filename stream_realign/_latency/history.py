"""What is kept of the trials that have left the buffer, so that summaries cover the session."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.state import State
from stream_realign._latency.population import Sample
from stream_realign._signal.posterior import FINE, moved
from stream_realign._signal.sliding import Sliding

MOST_TRIALS = 10_000


class History:
    """The last `MOST_TRIALS` of them. Each row is written once."""

    def __init__(self, state: State | None = None, same_session: bool = True) -> None:
        self._parts = {name: Sliding(rows) for name, rows in (state or {}).items()}
        if self._parts and not same_session:
            self._parts["numbers"] = Sliding(0 * self._parts["numbers"].rows)

    def add(self, number: int, published: Array, fitted: Sample, zero: Array) -> None:
        """Keep the oldest `fitted` trial, with its last `published` values.

        `zero` is the reference's shift that stands for the anchor, which changes as it learns.
        """
        row = {"numbers": np.array(number), "published": published, "zero": zero}
        row |= {"conditions": fitted.conditions[0], "shifts": fitted.shifts[0]}
        row |= {f"likelihood{k}": rows[0] for k, rows in enumerate(fitted.likelihoods)}
        for name, value in row.items():
            empty = Sliding(np.zeros((0, *value.shape), value.dtype))
            self._parts.setdefault(name, empty).append(value, MOST_TRIALS)

    def published(self) -> list[tuple[int, Array]]:
        """Return the number and the last values of each trial of this session."""
        if not self._parts:
            return []
        pairs = zip(
            self._parts["numbers"].rows.tolist(), self._parts["published"].rows, strict=True
        )
        return [(number, values) for number, values in pairs if number]

    def before(self, fitted: Sample, zero: Array) -> Sample:
        """Return these trials, moved to the reference's present `zero`, and then the `fitted`."""
        if not self._parts:
            return fitted
        kept = self.state()
        moves = zero - kept["zero"]
        likelihoods = [
            np.concatenate([moved(kept[f"likelihood{k}"], FINE * moves[:, k]), rows])
            for k, rows in enumerate(fitted.likelihoods)
        ]
        shifts = np.concatenate([kept["shifts"] + moves, fitted.shifts])
        return Sample(np.r_[kept["conditions"], fitted.conditions], shifts, likelihoods)

    def state(self) -> State:
        return {name: part.rows for name, part in self._parts.items()}
