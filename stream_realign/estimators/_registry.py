"""The estimators by name, their settings, and the choice of settings by dTAV."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import Any, TypeVar, overload

import msgspec
import numpy as np

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._limits import MAX_GRID
from stream_realign._signal.layout import Layout
from stream_realign._validation import convert, suggestion
from stream_realign.config import Align
from stream_realign.estimators._balanced import Balanced
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._dvca import Dvca
from stream_realign.estimators._interface import Estimator, Options, Trials
from stream_realign.estimators._joint_ml import JointMl
from stream_realign.estimators._maxcorr import MaxCorr
from stream_realign.estimators._qda import Qda
from stream_realign.estimators._woody import ImprovedWoody, Woody

ENTRY_POINTS = "stream_realign.estimators"
_E = TypeVar("_E", bound=type[Estimator])
_REGISTERED: dict[str, type[Estimator]] = {
    "bayes": Bayes,
    "woody": Woody,
    "improved_woody": ImprovedWoody,
    "dvca": Dvca,
    "maxcorr": MaxCorr,
    "joint_ml": JointMl,
    "qda": Qda,
}


@overload
def register(name: str) -> Callable[[_E], _E]: ...
@overload
def register(name: str, estimator: _E) -> _E: ...
def register(name: str, estimator: Any = None) -> Any:
    """Make an estimator available as ``align.method``, in this process.

    For the command line, declare it in your package's ``pyproject.toml`` instead::

        [project.entry-points."stream_realign.estimators"]
        my_method = "my_package:MyMethod"

    Parameters
    ----------
    name : str
        The name that a config or `realign` will use.
    estimator : subclass of Estimator, optional
        Leave it out to use `register` as a class decorator.

    Returns
    -------
    type or callable
        The class itself, or the decorator.

    Examples
    --------
    See `Estimator`.
    """
    if not isinstance(name, str):
        raise UserError('register needs the method\'s name first: `@register("my_method")`.')
    if estimator is None:
        return lambda decorated: register(name, decorated)
    if not (isinstance(estimator, type) and issubclass(estimator, Estimator)):
        raise UserError(f"The method {name!r} must be a subclass of Estimator, not {estimator!r}.")
    known = _REGISTERED.get(name, estimator)
    if (known.__module__, known.__qualname__) != (estimator.__module__, estimator.__qualname__):
        raise UserError(f"There is a method named {name!r} already. Choose another name.")
    _REGISTERED[name] = estimator
    return estimator


@cache
def _installed() -> dict[str, metadata.EntryPoint]:
    return {point.name: point for point in metadata.entry_points(group=ENTRY_POINTS)}


def available() -> list[str]:
    """Return the name of every method: built in, registered or installed."""
    return list(dict.fromkeys([*_REGISTERED, *_installed()]))


def lookup(name: str) -> type[Estimator]:
    """Return the estimator of that name, in any letter case, importing its package if need be."""
    names = available()
    name = next((n for n in names if name not in names and n == name.strip().casefold()), name)
    if name not in names:
        raise UserError(
            f"align.method must be one of {', '.join(names)}, not {name!r}."
            f"{suggestion(name, names)}"
        )
    if name not in _REGISTERED:
        point = _installed()[name]
        try:
            loaded = point.load()
        except Exception as error:  # another package's code may raise anything
            raise UserError(
                f"The method {name!r} could not be imported from {point.value}: {error!r}. "
                "Mend or uninstall its package."
            ) from error
        register(name, loaded)
    return _REGISTERED[name]


def options_of(align: Align, picked: dict[str, Any] | None = None) -> Options:
    """Return the method's validated options, with `picked` laid over those of the config."""
    place = "align.tune" if picked else "align.options"
    return convert(align.options | (picked or {}), lookup(align.method).options_type, place)


def with_options_read(align: Align) -> Align:
    """Return the section with its options as the method reads them: 0.1 where "0.10" was typed."""

    def read(name: str, picked: dict[str, Any] | None = None) -> Any:
        return msgspec.to_builtins(getattr(options_of(align, picked), name))

    options = {name: read(name) for name in align.options}
    tune = align.tune
    if isinstance(tune, dict):
        first = candidates(align)[0] if tune else {}
        tune = {name: [read(name, first | {name: v}) for v in tune[name]] for name in tune}
    return msgspec.structs.replace(align, options=options, tune=tune)


def build(align: Align, layout: Layout, picked: dict[str, Any] | None = None) -> Estimator:
    """Return the config's estimator, not yet fitted, with any `picked` options."""
    estimator = lookup(align.method)(layout, options_of(align, picked))
    return Balanced(estimator) if layout.units and not isinstance(estimator, Bayes) else estimator


def candidates(align: Align) -> list[dict[str, Any]]:
    """Return every combination of settings that tuning tries; none if it is off or has no grid."""
    if isinstance(align.tune, dict):
        grid = align.tune
    else:
        window = min(c.window[1] - c.window[0] for c in align.components.values())
        full = lookup(align.method).grid(window) if align.tune else {}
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
        before, after = estimator._tavs(trials)
        gains.append(before - after)
        shifts.append(estimator.fitted.shifts)
    return np.array(gains), np.array(shifts)


def tune(align: Align, layout: Layout, trials: Trials) -> dict[str, Any]:
    """Return the candidate with the greatest dTAV."""
    return candidates(align)[int(try_settings(align, layout, trials)[0].argmax())]
