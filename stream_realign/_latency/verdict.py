"""The tests of one condition, for a response and for jitter, and the verdict that they give.

A running test multiplies the trials' e-values. With nothing to find, the chance that the product
ever reaches 1 / p is at most p (Ville's inequality), however often it is looked at. A finished
session is looked at once, which allows a test with more power.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from stream_realign._arrays import Array
from stream_realign._base.state import Evidence, Stateful
from stream_realign._latency.rotations import BETS, Judged

LEVEL = 0.01
FIRST_VERDICT = 20  # trials that were judged; with fewer, only a positive answer is given
_LEAST_P = 1e-9  # no model of noise is good to more than this
_HELD_BACK = 0.5  # the share of a product that starts later
_HELD_FOR = 50  # trials, over which most of that share is let in
_WORTH_REMOVING = 0.02  # of the jitter's SD
_PLAIN_GAIN = (
    0.55  # of the jitter's SD; a template is realigned at such a gain before the test ends
)
_EARLY = 50  # trials; after these, only the rotations are trusted


@dataclass(frozen=True)
class Tested:
    """What the tests of one condition have found. A gain is an `expected_gain`."""

    p_response: float
    p_jitter: float
    judged: int  # the trials behind `p_jitter`
    trials: int  # all that were kept
    gain: float  # of the shifts that were fitted to these trials
    published_gain: float  # of those that the user was given, which may be a calibration's
    ended: bool  # whether no trial is to come
    one_look: bool = False


class Verdict(NamedTuple):
    """The answers that `Tested` gives."""

    response: Literal["calibrating", "present", "not_found"]
    verdict: Literal["calibrating", "aligned", "no_gain"]
    jitters: bool  # whether the test hints at any jitter
    shifted: bool  # whether the averages are realigned
    outdated: bool  # whether the session's own shifts remove jitter, and the published ones do not

    @classmethod
    def of(cls, tested: Tested) -> "Verdict":
        present = tested.p_response <= LEVEL
        decided = tested.ended or tested.judged >= FIRST_VERDICT
        has_jitter = present and tested.p_jitter < LEVEL
        alignable = has_jitter and tested.gain > _WORTH_REMOVING
        aligned = has_jitter and tested.published_gain > _WORTH_REMOVING
        plainly = tested.gain > _PLAIN_GAIN and tested.judged < _EARLY and (present or not decided)
        return cls(
            response="present" if present else "not_found" if decided else "calibrating",
            verdict="aligned" if aligned else "no_gain" if decided else "calibrating",
            jitters=tested.p_jitter < 10 * LEVEL,
            shifted=alignable or plainly,
            outdated=alignable and not aligned,
        )


class RunningTests(Stateful):
    """Each array's first row is for a response, and its second for jitter."""

    trials: Evidence[int]
    products: Evidence[Array]
    greatest: Evidence[Array]

    def __init__(self) -> None:
        self.trials = 0
        self.products = np.full((2, BETS), (1 - _HELD_BACK) / BETS)
        self.greatest = np.ones(2)

    def add(self, judged: Judged) -> None:
        """Take one trial.

        What is held back lets a response that appears late, or a poor start, still be found.
        """
        log_e_values = judged.log_e_values
        if self.trials >= _EARLY:  # the last bet is the one that trusts the noise model
            log_e_values = log_e_values * (np.arange(BETS) < BETS - 1)
        held_before, held_after = _HELD_BACK / np.sqrt(1 + (self.trials + np.arange(2)) / _HELD_FOR)
        staked = self.products + (held_before - held_after) / BETS
        self.products = np.minimum(staked * np.exp(log_e_values), 1 / _LEAST_P)
        self.greatest = np.maximum(self.greatest, self.products.sum(axis=1) + held_after)
        self.trials += 1

    @property
    def p_response(self) -> float:
        """Jitter shows a response too."""
        return max(1 / float(self.greatest.max()), _LEAST_P)

    @property
    def p_jitter(self) -> float:
        return max(1 / float(self.greatest[1]), _LEAST_P)


def p_jitter_at_one_look(judged: Sequence[Judged], blocks: Array) -> float:
    """Test the sum of a finished session's statistics. Trials that may overlap share a block.

    With a few very clear trials the e-values say more. So if every trial is a block of its own, the
    better of the two tests counts, at half the level.
    """
    if not judged:
        return 1.0
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    by_block = np.add.reduceat([each.jitter for each in judged], starts)
    p_value = max(_p_of_sum(by_block), _LEAST_P)
    if len(starts) < len(judged):
        return p_value
    running = RunningTests()
    for each in judged:
        running.add(each)
    return min(2 * min(p_value, running.p_jitter), 1.0)


def _p_of_sum(z: Array) -> float:
    """Return how often one random column from each row sums to as much as the first column.

    This is Barndorff-Nielsen's saddlepoint approximation.
    """
    total = z[:, 0].sum()
    spread = np.sqrt(np.square(z).mean(axis=1).sum())
    if total <= max(spread / 2, 1):  # broken trials give 0
        return 1.0

    # Bisect for the tilt under which the expected sum is the one that was found.
    low = 0.0
    high = 20.0
    for _ in range(25):
        tilt = (low + high) / 2
        chances = special.softmax(tilt * z, axis=1)
        means = np.vecdot(chances, z)
        if means.sum() < total:
            low = tilt
        else:
            high = tilt

    cumulants = special.logsumexp(tilt * z, axis=1) - np.log(z.shape[1])
    exponent = tilt * total - cumulants.sum()
    variance = (np.vecdot(chances, z**2) - means**2).sum()
    root = np.sqrt(2 * exponent)
    corrected = root + np.log(tilt * np.sqrt(max(variance, 1e-12)) / root) / root
    return float(min(special.ndtr(-corrected), np.exp(-exponent)))
