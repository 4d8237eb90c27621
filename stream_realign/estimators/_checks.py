"""What every estimator must do, as checks that its author can run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import Layout, make_layout
from stream_realign._validation import convert
from stream_realign.config import Component
from stream_realign.estimators._interface import Estimates, Estimator, Trials
from stream_realign.estimators._noise import learn_noise

_FITTED, _UNSEEN = 30, 12  # trials
_Make = Callable[[Layout], Estimator]


def check_estimator(estimator: type[Estimator], options: dict[str, Any] | None = None) -> None:
    """Check that an estimator does what the engine relies on.

    On simulated trials with a strong response, it must find the shifts of one component, give
    arrays of the right shape for two, leave its input alone, give the same result every time and
    in any unit, change nothing when it scores, and carry on from its saved state. It must also
    give finite results on noise, with a dead channel, and on three trials.

    Parameters
    ----------
    estimator : subclass of Estimator
        The class, which need not be registered.
    options : dict, optional
        Its settings, as under ``align.options``.

    Raises
    ------
    AssertionError
        Saying which check failed.

    Examples
    --------
    See `Estimator`.
    """
    settings = convert(options or {}, estimator.options_type, "options")
    for check in (_accuracy, _repeatability, _learning, _hard_input):
        check(lambda layout: estimator(layout, settings))


def _require(holds: object, duty: str) -> None:
    if not holds:
        raise AssertionError(f"The estimator must {duty}.")


def _simulate(size: float = 6.0, components: int = 1) -> tuple[Layout, Array, Array]:
    """Return a layout, read-only epochs, and their true shifts in samples."""
    rng, count = np.random.default_rng(0), _FITTED + _UNSEEN
    windows = {
        str(k): Component(window=(0.5 * k, 0.5 * k + 0.5), max_shift=0.15)
        for k in range(components)
    }
    layout = make_layout(windows, 64.0)
    shifts = rng.uniform(-0.08, 0.08, (count, components))
    centres = 0.25 + 0.5 * np.arange(components) + shifts
    course = np.exp(-0.5 * ((layout.times - centres[..., None]) / 0.05) ** 2).sum(axis=1)
    epochs = size * course[..., None] * [1.0, -0.5, 0.7]
    epochs = (epochs + rng.standard_normal(epochs.shape)).astype(np.float32)
    return layout, epochs, shifts * layout.rate


def _trials(epochs: Array) -> Trials:
    trials = Trials(epochs.copy(), np.ones(len(epochs)))
    return replace(trials, whitener=learn_noise(trials, [e[:0] for e in epochs], None))


def _fit(make: _Make, layout: Layout, epochs: Array) -> tuple[Estimator, Trials]:
    estimator, trials = make(layout), _trials(epochs)
    estimator.fit(trials)
    _require(np.array_equal(trials.epochs, epochs), "leave the epochs that it is given unchanged")
    _well_formed(getattr(estimator, "fitted", None), len(epochs), layout, "`fitted`")
    return estimator, trials


def _well_formed(found: object, count: int, layout: Layout, what: str) -> None:
    _require(isinstance(found, Estimates), f"give {what} as `Estimates`")
    shape = count, len(layout.windows)
    for name, values in vars(found).items():
        if values is not None or name == "shifts":
            _require(np.shape(values) == shape, f"give `{name}` of {what} the shape {shape}")
            _require(np.isfinite(values).all(), f"give finite `{name}` in {what}")


def _accuracy(make: _Make) -> None:
    layout, epochs, truth = _simulate()
    estimator, _ = _fit(make, layout, epochs[:_FITTED])
    unseen = estimator.estimate(epochs[_FITTED:])
    _well_formed(unseen, _UNSEEN, layout, "the result of `estimate`")
    errors = np.concatenate([estimator.fitted.shifts, unseen.shifts]) - truth
    _require(
        errors.std() < 0.6 * truth.std(),
        "find the shifts of a strong response, in samples, positive for a late trial",
    )


def _repeatability(make: _Make) -> None:
    layout, epochs, _ = _simulate()
    results = []
    for scale in (1.0, 1.0, 2.0**-20):
        estimator, _ = _fit(make, layout, epochs[:_FITTED] * scale)
        results += [estimator.estimate(epochs[_FITTED:] * scale).shifts for _ in range(2)]
    _require(np.array_equal(results[0], results[1]), "change nothing in `estimate`")
    _require(np.array_equal(results[0], results[2]), "give the same result every time")
    _require(np.allclose(results[0], results[4], atol=0.05), "give the same shifts in any unit")


def _learning(make: _Make) -> None:
    layout, epochs, _ = _simulate(components=2)
    estimator, trials = _fit(make, layout, epochs[:_FITTED])
    for first in (0, 1):  # the buffer grows, and then drops its oldest trial
        kept = epochs[first : _FITTED + first + 1]
        trials = Trials(kept, np.ones(len(kept)), trials.whitener, first)
        estimator.learn(trials)
        _well_formed(estimator.fitted, len(kept), layout, "`fitted` after `learn`")
    shape = 2, *epochs.shape[1:]
    _require(estimator.template(trials).shape == shape, f"give a `template` of the shape {shape}")
    state = {name: np.array(values) for name, values in estimator.state().items()}
    _require(not any(a.dtype.hasobject for a in state.values()), "keep plain arrays in `state`")
    restored = make(layout)
    restored.restore(state, trials)
    before, after = (each.estimate(epochs[-5:]).shifts for each in (estimator, restored))
    _require(np.allclose(before, after, atol=0.05), "score after `restore` as it did before")


def _hard_input(make: _Make) -> None:
    layout, noise, _ = _simulate(size=0.0)
    for epochs in (noise[:_FITTED], noise[:_FITTED] * np.array([1, 0, 1], "f"), noise[:3]):
        estimator, _ = _fit(make, layout, epochs)
        _well_formed(estimator.estimate(epochs[:1]), 1, layout, "the result of `estimate`")
