"""Templates as MNE objects."""

from typing import Any

import numpy as np

from stream_realign._adapters.files.montage import channel_types, positions_of
from stream_realign._channels import Position, unit_name
from stream_realign._errors import UserError
from stream_realign.messages import Template

_VOLTS = {"uv": 1e-6, "mv": 1e-3, "millivolts": 1e-3, "v": 1.0, "volts": 1.0}
_ELECTRODES = ("eeg", "ecog", "seeg", "dbs")
_MAGNETIC = ("mag", "grad", "ref_meg")


def to_evoked(template: Template, which: str = "realigned") -> Any:
    """Turn a template into an `mne.Evoked`.

    Channels keep their types and positions. If the source gave no positions, standard names get
    those of the 10-05 system. A channel of unknown type is EEG if it has a position or a known
    unit, and ``misc`` otherwise.

    Parameters
    ----------
    template : Template
        A `template` message, from an `Engine` or a `Subscriber`.
    which : str
        ``"realigned"`` for the sum of all components, ``"average"`` for the plain average, or the
        name of one component.

    Returns
    -------
    mne.Evoked
        In volts if the signal's unit is known. Otherwise the values stay as they were recorded,
        and ``info["description"]`` says so.

    Examples
    --------
    >>> import numpy as np
    >>> from stream_realign import Engine, to_evoked
    >>> components = {"p3": {"window": [0.1, 0.6], "max_shift": 0.2}}
    >>> config = {"conditions": {"target": ["T"]}, "align": {"components": components}}
    >>> engine = Engine(config, channels=["Cz", "Pz"], rate=250, unit="uV")
    >>> samples = np.random.default_rng(0).standard_normal((1000, 2))
    >>> messages = engine.push_marker("T", 2.0)
    >>> messages += engine.push_samples(samples, np.arange(1000) / 250)
    >>> template = [message for message in messages if message.topic == "template"][-1]
    >>> evoked = to_evoked(template, "average")
    >>> evoked.comment, evoked.nave, evoked.get_montage().ch_names
    ('target/average', 1, ['Cz', 'Pz'])
    """
    import mne

    if not isinstance(template, Template):
        raise UserError(
            f"to_evoked takes a `template` message, not a {type(template).__name__}. "
            "The result of `realign` has a `to_evoked` method of its own."
        )
    if "realigned" not in template.arrays:
        raise UserError(
            "This template has no waveforms: the config has no `align` section, "
            "or no trial has been learned."
        )
    choices = dict(zip(template.windows, template.arrays["realigned"], strict=True))
    choices |= {"realigned": template.arrays["realigned"].sum(axis=0)}
    choices |= {"average": template.arrays["average"]}
    if which not in choices:
        raise UserError(f"There is no waveform {which!r}; choose from {list(choices)}.")
    volts = _VOLTS.get(unit_name(template.unit).strip().lower())
    info = _info(template, in_volts=volts is not None)
    scales = [1 if kind in _MAGNETIC else volts or 1 for kind in info.get_channel_types()]
    return mne.EvokedArray(
        choices[which].astype(float) * np.array(scales)[:, None],
        info,
        tmin=float(template.arrays["times"][0]),
        comment=f"{template.condition}/{which}",
        nave=template.nave.get("average" if which == "average" else "realigned", template.trials),
        verbose="error",
    )


def _info(template: Template, in_volts: bool) -> Any:
    import mne

    positions, known = positions_of(template), mne.io.get_channel_type_constants()
    # One without a position would lie at the head's centre, where MNE refuses to map it.
    unplaced = "eeg" if in_volts and not positions else "misc"
    kinds = [
        kind if kind in known else "eeg" if name in positions else unplaced
        for name, kind in channel_types(template).items()
    ]
    info = mne.create_info(template.channels, template.rate, kinds, verbose="error")
    if not in_volts:
        unit = template.unit or "its unit, which is not known"
        info["description"] = f"The values are as recorded, in {unit}: not converted to volts."
    place(info, positions)
    return info


def place(info: Any, positions: dict[str, Position]) -> None:
    """Give the channels of an `mne.Info` these positions."""
    import mne

    electrodes = {}
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        if (name := channel["ch_name"]) in positions:
            channel["loc"][:3] = positions[name]
            if kind in _ELECTRODES:
                electrodes[name] = np.array(positions[name])
    if electrodes:
        montage = mne.channels.make_dig_montage(electrodes, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
