"""The shapes of simulated bursts: their amplitude by time from the onset."""

from collections.abc import Callable

import numpy as np

from stream_realign._arrays import Array
from stream_realign._simulation.ecog import trapezoid

SHAPES: dict[str, Callable[[Array], Array]] = {
    "10 ms rise": trapezoid(0.01, 0.2),
    "50 ms rise": trapezoid(0.05, 0.2),
    "100 ms rise, 400 ms long": trapezoid(0.1, 0.4),
    "sustained": trapezoid(0.2, 1.1, 0.2),
}
# Further shapes, most of which are no trapezoids.
OTHERS: dict[str, Callable[[Array], Array]] = {
    "30 ms rise, 120 ms long": trapezoid(0.03, 0.12),
    "exponential decay": lambda t: (
        np.clip(t / 0.02, 0, 1) * np.exp(-np.maximum(t - 0.02, 0) / 0.25)
    ),
    "two bursts": lambda t: trapezoid(0.02, 0.12)(t) + 0.8 * trapezoid(0.02, 0.2)(t - 0.2),
    "rounded rise": lambda t: np.sin(np.pi / 2 * trapezoid(0.08, 0.35)(t)),
    "S-shaped rise": lambda t: np.sin(np.pi / 2 * trapezoid(0.08, 0.35)(t)) ** 2,
}
