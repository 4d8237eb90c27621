"""Templates as MNE objects."""

from typing import Any

from stream_realign._errors import UserError
from stream_realign._recording import MICROVOLTS
from stream_realign.messages import Template

_VOLTS = dict.fromkeys(MICROVOLTS, 1e-6) | {"mv": 1e-3, "millivolts": 1e-3, "v": 1.0, "volts": 1.0}


def to_evoked(template: Template, which: str = "realigned") -> Any:
    """Return an `mne.Evoked` of `realigned` (all components), `average`, or one component by name.

    Known units become volts on EEG channels. Otherwise the values stay, on `misc` channels.
    """
    import mne

    if "realigned" not in template.arrays:
        raise UserError("This template has no waveforms: the config has no `align` section.")
    choices = dict(zip(template.windows, template.arrays["realigned"], strict=True))
    choices |= {"realigned": template.arrays["realigned"].sum(axis=0)}
    choices |= {"average": template.arrays["average"]}
    if which not in choices:
        raise UserError(f"There is no waveform {which!r}; choose from {list(choices)}.")
    scale = _VOLTS.get(template.unit.strip().lower())
    info = mne.create_info(
        template.channels, template.rate, "eeg" if scale else "misc", verbose="error"
    )
    return mne.EvokedArray(
        choices[which].astype(float) * (scale or 1),
        info,
        tmin=float(template.arrays["times"][0]),
        comment=f"{template.condition}/{which}",
        nave=template.trials,
        verbose="error",
    )
