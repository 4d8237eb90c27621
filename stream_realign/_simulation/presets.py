"""The simulations that the command line offers by name."""

import inspect
from collections.abc import Callable
from functools import partial

from stream_realign._errors import UserError
from stream_realign._simulation import ecog, evoked, speller
from stream_realign._simulation.session import Session
from stream_realign._validation import listing, suggestion

PRESETS: dict[str, Callable[..., Session]] = {
    "mono": partial(evoked.standard, "mono"),
    "bi": partial(evoked.standard, "bi"),
    "dvca": evoked.two_components,
    "eeg": evoked.eeg,
    "noise": partial(evoked.eeg, snr=0),
    "speller": speller.speller,
    "ecog": ecog.ecog,
    "ecog-small": partial(ecog.ecog, channels=8, responding=4, rate=500.0, window=0.8),
}
_STRENGTHS = ("snr", "ratio", "gain")


def simulate(
    name: str, seed: int, trials: int | None, channels: int | None, snr: float | None
) -> Session:
    """Return a preset's session. What is None keeps the preset's own value."""
    if name not in PRESETS:
        raise UserError(
            f"There is no preset {name!r}.{suggestion(name, PRESETS)} The presets are "
            f"{listing(PRESETS)}."
        )
    accepted = inspect.signature(PRESETS[name]).parameters
    if channels and "channels" not in accepted:
        raise UserError(f"The preset {name!r} has one channel. Leave out --channels, or use `eeg`.")
    strength = next(key for key in _STRENGTHS if key in accepted)
    if strength == "ratio" and snr == 0:
        raise UserError(f"The preset {name!r} needs --snr above 0. For noise alone, use `noise`.")
    given = {"seed": seed, "trials": trials, "channels": channels, strength: snr}
    return PRESETS[name](**{key: value for key, value in given.items() if value is not None})
