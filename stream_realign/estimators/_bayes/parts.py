"""Whether a response is timed as one, or as the named wave and the rest: "Parts" in docs/model.md.

Sharp early peaks hold far more information on timing than a broad late wave does. So one template
follows them, whichever peak was named. Where they would, they become a part of their own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import Layout
from stream_realign._signal.lobes import Lobe
from stream_realign._signal.posterior import FINE, fine_shifts
from stream_realign.estimators._bayes import together
from stream_realign.estimators._bayes.component import Batch, Component
from stream_realign.estimators._bayes.e_step import Scored

PASSES = 3  # after a response has been parted or joined
_FEWEST_ROWS = 4  # of a rest; a wave needs half as many
_REAL = 3.0  # standard errors by which a rest shows in trials that did not make its template
_STAYS_PUT = 0.6  # the rest's SD, over the wave's own
_LIKELIER = 1.5  # standard errors of a log likelihood
_SURELY_LIKELIER = 4.0

Fitted = tuple[list[Component], list[Scored]]


def chosen(
    components: Sequence[Component],
    lobes: Sequence[Lobe | None],
    batch: Batch,
    recency: Array,
    layout: Layout,
) -> Fitted | None:
    """Fit the components with these lobes apart from the rest, and as one. Return the better.

    Return None if they were one and stay so.
    """
    were_apart = any(component.rest for component in components)

    def fitted_with(lobes: Sequence[Lobe | None]) -> Fitted:
        tried = [
            with_lobe(each, lobe, layout) for each, lobe in zip(components, lobes, strict=True)
        ]
        is_new = [bool(each.rest) for each in tried] != [bool(each.rest) for each in components]
        return together.refitted(tried, batch, recency, PASSES if is_new else 1, compete=False)

    if not any(lobes):
        return fitted_with(lobes) if were_apart else None
    apart = fitted_with(lobes)
    real = [
        each
        for each, scored in zip(*apart, strict=True)
        if scored.rest and scored.rest.locked > _REAL
    ]
    if not real:
        return fitted_with([None] * len(lobes)) if were_apart else None

    # A rest that stays put would pin a single template, however little the wave's shift shows.
    if any(map(_rest_stays_put, real)):
        return apart

    # Two parts fit real trials a little better even if they move as one, by their two amplitudes.
    as_one = fitted_with([None] * len(lobes))
    one_moves_less = any(
        _rest_over_own(each) < 1 or (not each.guided and _rest_over_own(each) > 1 / _STAYS_PUT)
        for each in real
    )
    needed = _LIKELIER if one_moves_less else _SURELY_LIKELIER
    if _advantage(apart[1], as_one[1], recency) > needed:
        return apart
    return as_one if were_apart else None


def with_lobe(component: Component, lobe: Lobe | None, layout: Layout) -> Component:
    """Give a component the rows of a lobe, and a rest with the others. Both need a new template.

    Rows that lie in another component's window are left to that one.
    """
    if not lobe:
        return _as_one(component)
    window = component.window
    rows = np.arange(window.start, window.stop)
    own = lobe.holds(layout.times[rows])
    beside = ~own | lobe.has_sharp_peaks(layout.times[rows])
    for other in (each for each in layout.windows if each.name != window.name):
        beside &= (rows < other.start) | (rows >= other.stop)
    if min(2 * np.count_nonzero(own), np.count_nonzero(beside)) < _FEWEST_ROWS:
        return _as_one(component)

    if component.rest:
        return replace(component, rows=own, lobe=lobe, rest=replace(component.rest, rows=beside))
    # The rest starts as the whole response was found to vary. The wave's own shift is left open.
    as_found = [replace(each, size=0.0) for each in component.variability]
    rest = replace(component, rows=beside, variability=as_found, prior_share=None)
    return replace(
        component, rows=own, lobe=lobe, rest=rest, variability=component.unlearned, guided=True
    )


def _as_one(component: Component) -> Component:
    if not component.rest:
        return component
    return replace(component, rows=None, lobe=None, rest=None, variability=component.unlearned)


def _rest_stays_put(component: Component) -> bool:
    """Return whether the rest moves far less than the wave does, or than `max_shift` allows it to.

    A few passes after it was pinned, the wave does not yet show all of its jitter.
    """
    assert component.rest
    allowed_for = replace(component, variability=component.unlearned)
    own = max(_variance(component), _variance(allowed_for))
    return _variance(component.rest) < _STAYS_PUT**2 * own


def _rest_over_own(component: Component) -> float:
    """Return the SD of the rest's shift over that of the named wave's own."""
    assert component.rest
    return float(np.sqrt(_variance(component.rest) / _variance(component)))


def _variance(part: Component) -> float:
    """Return that of a part's own shift in samples, within its conditions and between them."""
    squares = fine_shifts(part.window.max_lag) ** 2
    within = np.mean([each.shift @ squares for each in part.variability])
    return float(within + np.var([each.mean / FINE for each in part.variability]))


def _advantage(apart: list[Scored], as_one: list[Scored], weights: Array) -> float:
    """Return by how many standard errors held-out trials are likelier with the parts apart."""
    parts = [*apart, *(each.rest for each in apart if each.rest)]
    gains = np.sum([each.posterior.fit for each in parts], axis=0)
    gains -= np.sum([each.posterior.fit for each in as_one], axis=0)
    gain = weights @ gains
    error = np.sqrt(weights**2 @ np.square(gains - gain / weights.sum()))
    return float(gain / (error + 1e-9))
