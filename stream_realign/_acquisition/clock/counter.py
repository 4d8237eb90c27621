"""Finding lost samples from a channel that counts them, as many wireless amplifiers send."""

import math

import numpy as np

from stream_realign._arrays import Array

LOOK = 32  # samples in which a counter is looked for
_STEPS = (1, 2)  # OpenBCI's 16 channels take two packets a sample
_REGULAR = 0.85  # of the steps


class SampleCounter:
    """A counter that falls to 0 or 1 starts again. Any other fall has passed a power of two."""

    def __init__(self) -> None:
        self.column: int | None = None
        self.until = math.inf  # the sample from which there is no counter
        self.counts = True  # or may prove to
        self._stuck, self._stuck_at = 0.0, 0  # recent steps that were no count, and the last
        self._first: Array | None = None  # the samples so far, while there are too few
        self._count, self._step, self._last, self._range = 0, 1, 0.0, 0.0

    def losses(self, samples: Array) -> list[tuple[int, int]]:
        """Return each sample that follows a loss, counted from the first, and how many are lost."""
        first, self._count = self._count, self._count + len(samples)
        if first < LOOK:
            self._look(samples[: LOOK - first])
            samples, first = samples[LOOK - first :], LOOK
        if self.column is None or not len(samples):
            return []
        values = np.concatenate([[self._last], samples[:, self.column]], dtype=float)
        steps, self._last = values[1:] - values[:-1], values[-1]
        found, narrow = [], samples.dtype == np.float32  # which holds no larger whole numbers
        for row in np.flatnonzero(steps != self._step).tolist():
            step = steps[row]
            if not step or not math.isfinite(step) or (narrow and values[row + 1] >= 2**24):
                forgiven, self._stuck_at = (first + row - self._stuck_at) / LOOK, first + row
                self._stuck = max(self._stuck - forgiven, 0) + 1
                if self._stuck > LOOK:
                    self.until, self.counts = first + row, False
                    break
                continue
            if step < 0:
                self._range = max(self._range, 2 ** np.ceil(np.log2(max(values[row], 1))))
                step += self._range if values[row + 1] > 1 else np.nan  # else it starts again
            if step > self._step:
                found.append((first + row, round(step / self._step) - 1))
        return found

    def _look(self, samples: Array) -> None:
        seen = samples.astype(float) if self._first is None else np.r_[self._first, samples]
        self._first = seen if len(seen) < LOOK else None
        for step in _STEPS if len(seen) == LOOK else ():
            with np.errstate(invalid="ignore"):
                regular = np.flatnonzero((np.diff(seen, axis=0) == step).mean(axis=0) > _REGULAR)
            if regular.size and self.column is None:
                self.column, self._step, self._last = int(regular[0]), step, seen[-1, regular[0]]
        if len(seen) == LOOK and self.column is None:
            self.until, self.counts = LOOK, False
