"""Templates as MNE objects."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from stream_realign._acquisition.channels.kinds import ELECTRODES
from stream_realign._adapters.files.montage import channel_types, positions_of
from stream_realign._arrays import Array
from stream_realign._channels import Position, unit_name
from stream_realign._errors import UserError
from stream_realign.messages import Template
from stream_realign.messages._summaries import is_final, is_untimed

_TO_MNE = {"uv": 1e-6, "mv": 1e-3, "millivolts": 1e-3, "ft": 1e-15, "ft/cm": 1e-13}
_TO_MNE |= dict.fromkeys(("v", "volts", "t", "t/m", "v/m²", "mol/l"), 1.0)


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
        ``"realigned"`` for the sum of all components and the locked part, ``"locked"`` for that
        part, ``"average"`` for the plain average, or the name of one component.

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
    locked = template.arrays.get("locked", 0 * template.arrays["average"])
    choices = {"locked": locked} | choices
    choices |= {"realigned": template.arrays["realigned"].sum(axis=0) + locked}
    choices |= {"average": template.arrays["average"]}
    if which not in choices:
        raise UserError(f"There is no waveform {which!r}; choose from {list(choices)}.")
    return evoked_of(template, which, choices[which], float(template.arrays["times"][0]))


def with_baseline(template: Template, which: str) -> Any:
    """Return the final analysis' `"average"` or `"realigned"` average, as a whole epoch."""
    if not (is_final(template) or is_untimed(template)):
        return to_evoked(template, which)
    times, values = template.arrays["trace_times"], template.arrays[f"epoch_{which}"]
    evoked = evoked_of(template, which, values, float(times[0]))
    if template.baseline:
        inside = np.searchsorted(times, np.array(template.baseline) - 1e-6)
        evoked.baseline = tuple(evoked.times.take(inside, mode="clip").tolist())
    return evoked


def evoked_of(template: Template, which: str, values: Array, start: float) -> Any:
    """Return (channels, times) in the unit of a template, which describes the channels."""
    import mne

    units, positions = template.channel_units, positions_of(template)
    factors = [_TO_MNE.get(unit_name(unit).strip().lower()) for unit in units]
    known, kinds = mne.io.get_channel_type_constants(), []
    for (name, kind), factor in zip(channel_types(template).items(), factors, strict=True):
        # One without a position would lie at the head's centre, where MNE refuses to map it.
        eeg = name in positions or (factor and not positions)
        kinds.append(kind if kind in known else "eeg" if eeg else "misc")
    scales = [factor or 1 for factor in factors]
    info = mne.create_info(template.channels, template.rate, kinds, verbose="error")
    if None in factors:
        unit = units[factors.index(None)] or "its unit, which is not known"
        info["description"] = f"The values are as recorded, in {unit}: not converted to volts."
    place(info, positions)
    return mne.EvokedArray(
        values.astype(float) * np.array(scales)[:, None],
        info,
        tmin=start,
        comment=f"{template.condition}/{which}",
        nave=template.nave.get("average" if which == "average" else "realigned", template.trials),
        verbose="error",
    )


def place(info: Any, positions: dict[str, Position]) -> None:
    """Give the channels of an `mne.Info` these positions."""
    import mne

    electrodes = {}
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        if (name := channel["ch_name"]) in positions:
            channel["loc"][:3] = positions[name]
            if kind in ELECTRODES:
                electrodes[name] = np.array(positions[name])
    if electrodes:
        montage = mne.channels.make_dig_montage(electrodes, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")


def write_evoked(path: Path, evoked: list[Any]) -> None:
    """Replace a FIF file once the new one is whole. It can hold Latin-1 only."""
    import mne

    for each in evoked:
        each.comment = _ascii(each.comment)
        each.info["description"] = _ascii(each.info["description"] or "") or None
        each.rename_channels(_ascii, verbose="error")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
        whole = Path(scratch, path.name)
        mne.write_evokeds(whole, evoked, verbose="error")
        whole.replace(path)


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()
