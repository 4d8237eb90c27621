"""Telling from its samples that a channel is no electrode, whatever it is called.

Size alone proves nothing: a loose electrode is a hundred times larger than a good one. So each rule
asks for something that an amplifier's input does not do.
"""

from collections import Counter

import numpy as np

from stream_realign._arrays import Array

FLAT = "it is flat"
_COUNTER, _TIME = "it counts like a sample counter", "it rises like a time stamp"
_STEPS = "it only steps between levels, like a battery level, a flag or event codes"
_MOTION = "it behaves like a motion sensor"

_FEWEST, _MOST = 32, 512  # samples in a stretch, which is otherwise a second long
_STRETCHES = 9  # that are taken from a recording
_HELD = 0.78  # the share of repeated samples in a channel that steps
_GRAVITY = np.array([1, 9.81, 1000])  # in g, m/s² and mg


def stretch_length(rate: float) -> int:
    """Return how many samples `judge_stretch` wants."""
    return min(max(round(rate), _FEWEST), _MOST)


def judge_recording(samples: Array, columns: list[int], rate: float) -> dict[int, str]:
    """Return why some of these columns of (time, channels) are no electrodes, on the whole."""
    length = min(stretch_length(rate), len(samples))
    if length < _FEWEST:
        return {}
    starts = np.linspace(0, len(samples) - length, min(_STRETCHES, len(samples) // length))
    found = [judge_stretch(samples[i : i + length, columns], rate) for i in starts.astype(int)]
    reasons = {}
    for place, column in enumerate(columns):
        votes = Counter(verdicts.get(place) for verdicts in found)
        flat, ordinary = votes.pop(FLAT, 0), votes.pop(None, 0)
        if votes.total() > ordinary:
            reasons[column] = str(votes.most_common(1)[0][0])
        elif flat == len(found):
            values = samples[:, column][np.isfinite(samples[:, column])]
            changes = np.diff(values.astype(float)) != 0
            if not _keeps_changing(changes):
                reasons[column] = _STEPS if changes.any() else FLAT
    return reasons if len(reasons) < len(columns) else {}


def judge_stretch(samples: Array, rate: float) -> dict[int, str]:
    """Return why some columns of (time, channels) are no electrodes, or are flat.

    There are at most `stretch_length` samples.
    """
    with np.errstate(all="ignore"):
        steps = np.diff(samples if samples.dtype.kind == "f" else samples.astype(float), axis=0)
        sizes = np.abs(steps).mean(axis=0)
    if not np.isfinite(sizes).all():
        steps = np.where(np.isfinite(steps), steps, 0)
        sizes = np.abs(steps).mean(axis=0, dtype=float)
    rising, falling = (
        which.view(np.uint8).sum(axis=0, dtype=np.uint16) / len(steps)
        for which in (steps > 0, steps < 0)
    )
    held = 1 - rising - falling
    reasons = dict.fromkeys(np.flatnonzero(sizes == 0).tolist(), FLAT)
    one_way = np.minimum(rising, falling) < 0.3 * (rising + falling)
    for c in np.flatnonzero((sizes > 0) & (one_way | (held > _HELD))).tolist():
        if reason := _counts(steps[:, c], rate):
            reasons[c] = reason
        elif held[c] > _HELD and held.min() < 0.5 and not _keeps_changing(steps[:, c] != 0):
            reasons[c] = _STEPS
    rest = np.delete(np.arange(len(sizes)), list(reasons))
    if len(rest) > 1 and sizes[rest].max() > 10 * sizes[rest].min():
        reasons |= dict.fromkeys(_motion(samples, sizes, held, rest), _MOTION)
    return reasons


def _keeps_changing(changes: Array) -> bool:
    """Return whether a channel ever changes at eight samples running."""
    total = np.cumsum(np.r_[0, changes])
    return bool((total[8:] - total[:-8] == 8).any())


def _counts(steps: Array, rate: float) -> str | None:
    moves = steps[steps != 0]
    if len(moves) < 4:
        return None
    step, pace = float(np.sort(moves)[len(moves) // 2]), float(steps.mean()) * rate
    regular = np.mean(np.abs(moves - step) <= 0.01 * abs(step)) >= 0.7
    if regular and float(step).is_integer() and not (moves == -step).any():
        return _COUNTER
    if moves.min() > 0 and any(0.8 < pace / unit < 1.25 for unit in (1, 1e3, 1e6, 1e9)):
        return _TIME
    return _COUNTER if regular and np.mean(moves * step < 0) < 0.02 else None


def _motion(samples: Array, sizes: Array, held: Array, rest: Array) -> list[int]:
    """Find accelerometers by gravity, gyroscopes beside them, and other coarse, faint sensors."""
    found: set[int] = set()
    with np.errstate(all="ignore"):
        squares = np.square(samples[:: len(samples) // 16], dtype=float)
        lengths = np.sqrt(squares[:, :-2] + squares[:, 1:-1] + squares[:, 2:])
        misfit = np.abs(lengths[..., None] / _GRAVITY - 1).mean(axis=0).min(axis=1)
    for first in sorted(np.flatnonzero(misfit < 0.12).tolist(), key=lambda c: misfit[c]):
        axes = list(range(first, first + 3))
        others = np.setdiff1d(rest, [*axes, *found])
        if found.intersection(axes) or not others.size:
            continue
        if 50 * sizes[axes].max() < np.median(sizes[others]):
            found.update(axes)
            for beside in (range(first + 3, first + 6), range(first - 3, first)):
                far = np.setdiff1d(others, beside)
                if len(far) == len(others) - 3 > 0 and _unlike(samples, sizes, [*beside], far):
                    found.update(beside)
                    break
    for c in rest[held[rest] > 0.03].tolist():
        larger = rest[sizes[rest] > 20 * sizes[c]]
        if len(larger) >= max(2, len(rest) / 4) and _unlike(samples, sizes, [c], larger):
            found.add(c)
    return sorted(found.intersection(rest.tolist()))


def _unlike(samples: Array, sizes: Array, these: list[int], those: Array) -> bool:
    """Return whether channels are fainter than others, and come from another converter."""
    if 3 * sizes[these].max() > np.median(sizes[those]):
        return False
    own, other = _resolution(samples[:, these]), _resolution(samples[:, those])
    coarse = own > sizes[these].min() / 50
    return bool(coarse and not 0.8 < own / other < 1.25)


def _resolution(samples: Array) -> float:
    with np.errstate(all="ignore"):
        gaps = np.diff(np.sort(samples.astype(float), axis=0), axis=0)
    return float(gaps[gaps > 0].min(initial=np.inf))


class BehaviourCheck:
    """Judges a stretch of the stream now and then, at samples that are fixed in advance."""

    _EVERY = 10.0  # seconds between stretches, once the first few have been seen
    _CLEARED_BY = 3  # stretches running in which a channel looks like an electrode

    def __init__(self, rate: float, exempt: Array) -> None:
        self.reasons: dict[int, str] = {}  # replaced, never changed: `status` reads it
        self.columns: list[int] = []  # its keys
        self.exempt = exempt  # (channels,): analysed whatever they record
        self._rate, self._length = rate, stretch_length(rate)
        self._stretch = np.zeros((self._length, len(exempt)), np.float32)
        self.start = 0 if len(exempt) > 1 else 2**62  # the next stretch's first sample
        self._ordinary: Counter[int] = Counter()

    def limit(self, seen: int) -> int:
        """Return how many samples may follow the first `seen` before the next judgement."""
        return self.start + self._length - seen

    def see(self, samples: Array, seen: int) -> None:
        """Take up to `limit` samples, (time, channels), that follow the first `seen`."""
        skip = max(self.start - seen, 0)
        row = seen + skip - self.start
        self._stretch[row : row + len(samples) - skip] = samples[skip:]
        if (end := seen + len(samples)) == self.start + self._length:
            self.start = end + min(end - self._length, round(self._EVERY * self._rate))
            self._judge()

    def _judge(self) -> None:
        found = judge_stretch(self._stretch, self._rate)
        for column in self.reasons.keys() - found.keys():
            self._ordinary[column] += 1
        new = {c: why for c, why in found.items() if why != FLAT and not self.exempt[c]}
        for column in new:
            del self._ordinary[column]
        kept = {c: why for c, why in self.reasons.items() if self._ordinary[c] < self._CLEARED_BY}
        reasons = new | kept
        flat = {c for c, why in found.items() if why == FLAT}
        self.reasons = reasons if len(flat | reasons.keys()) < len(self.exempt) else kept
        self.columns = sorted(self.reasons)
