"""The estimators by name, their settings, and the choice of settings by dTAV."""

import itertools
import math
from typing import Any

import numpy as np

from stream_realign._algorithms.align.bayes import Bayes
from stream_realign._algorithms.align.dvca import Dvca
from stream_realign._algorithms.align.estimator import Estimator, Options, Trials
from stream_realign._algorithms.align.joint_ml import JointMl
from stream_realign._algorithms.align.layout import Layout
from stream_realign._algorithms.align.maxcorr import MaxCorr
from stream_realign._algorithms.align.qda import Qda
from stream_realign._algorithms.align.woody import ImprovedWoody, Woody
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._limits import MAX_GRID
from stream_realign._validation import convert
from stream_realign.config import Align

METHODS: dict[str, type[Estimator]] = {
    "bayes": Bayes,
    "woody": Woody,
    "improved_woody": ImprovedWoody,
    "dvca": Dvca,
    "maxcorr": MaxCorr,
    "joint_ml": JointMl,
    "qda": Qda,
}


def options_of(align: Align, picked: dict[str, Any] | None = None) -> Options:
    """Return the method's validated options, with `picked` laid over those of the config."""
    place = "align.tune" if picked else "align.options"
    return convert(align.options | (picked or {}), METHODS[align.method].options_type, place)


def build(align: Align, layout: Layout, picked: dict[str, Any] | None = None) -> Estimator:
    """Return the config's estimator, not yet fitted, with any `picked` options."""
    return METHODS[align.method](layout, options_of(align, picked))


def candidates(align: Align) -> list[dict[str, Any]]:
    """Return every combination of settings that tuning tries; none if it is off or has no grid."""
    if isinstance(align.tune, dict):
        grid = align.tune
    else:
        window = min(c.window[1] - c.window[0] for c in align.components.values())
        full = METHODS[align.method].grid(window) if align.tune else {}
        grid = {name: values for name, values in full.items() if name not in align.options}
    size = math.prod(len(values) for values in grid.values())
    if not 1 <= size <= MAX_GRID:
        raise UserError(f"align.tune: the grid has {size} settings; give it 1 to {MAX_GRID}.")
    settings = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
    return settings if grid else []


def try_settings(align: Align, layout: Layout, trials: Trials) -> tuple[Array, Array]:
    """Fit every candidate. Return the dTAVs, (settings,), and shifts, (settings, trials, ...)."""
    gains, shifts = [], []
    for picked in candidates(align):
        estimator = build(align, layout, picked)
        estimator.fit(trials)
        before, after = estimator.tavs(trials)
        gains.append(before - after)
        shifts.append(estimator.fitted.shifts)
    return np.array(gains), np.array(shifts)


def tune(align: Align, layout: Layout, trials: Trials) -> dict[str, Any]:
    """Return the candidate with the greatest dTAV."""
    return candidates(align)[int(try_settings(align, layout, trials)[0].argmax())]
