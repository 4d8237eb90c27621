"""What `realign` is given, checked: the samples, the channels, and each trial's condition."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_realign._adapters.files.montage import standard_positions
from stream_realign._adapters.files.to_mne import place
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._validation import listing, suggestion

_CURES = {
    "Evoked": "An Evoked is an average, and has no single trials: pass the Epochs that it was "
    "made from.",
    "Raw": "A Raw is not cut into trials: pass `mne.Epochs(raw, events, tmin=..., tmax=...)`, or "
    "give its file to `stream-realign analyze`.",
}


@dataclass(frozen=True)
class GivenEpochs:
    """The trials to realign."""

    samples: Array  # (trials, time, channels), float32, finite
    sfreq: float
    tmin: float
    channels: list[str]
    labels: list[str] | None  # each trial's condition, or its event's name
    source: Any = None  # a copy of the `mne.Epochs`, with the picked channels; None for an array

    def as_mne(self) -> Any:
        """Return new `mne.Epochs` of the picked channels. An array's have the type `misc`."""
        import mne

        if self.source is not None:
            return self.source.copy()
        labels = self.labels or ["1"] * len(self.samples)
        codes = {name: i + 1 for i, name in enumerate(dict.fromkeys(labels))}
        events = np.array([(i, 0, codes[label]) for i, label in enumerate(labels)])
        info = mne.create_info(self.channels, self.sfreq, "misc", verbose="error")
        samples = self.samples.mT.astype(float)
        return mne.EpochsArray(samples, info, events, self.tmin, codes, verbose="error")


def read_epochs(
    epochs: Any, sfreq: float | None, tmin: float | None, picks: Any, conditions: Any
) -> GivenEpochs:
    """Check `mne.Epochs` or an array, and take the picked channels."""
    mne = sys.modules.get("mne")  # whoever holds its objects has imported it
    if mne and isinstance(epochs, mne.BaseEpochs):
        return _from_mne(epochs, sfreq, tmin, picks, conditions)
    if hasattr(epochs, "get_data") or hasattr(epochs, "info"):
        kind = type(epochs).__name__
        cure = next((cure for name, cure in _CURES.items() if name in kind), "")
        if cure or not all(hasattr(epochs, name) for name in ("get_data", "info", "tmin")):
            raise UserError(f"realign takes mne.Epochs or an array, not {kind}. {cure}".strip())
        # Another package's epochs, with the interface of MNE's.
        epochs, sfreq, tmin = epochs.get_data(picks="data"), epochs.info["sfreq"], epochs.tmin
    if isinstance(epochs, list | tuple) and any(hasattr(each, "info") for each in epochs):
        raise UserError("realign takes one mne.Epochs: join several with `mne.concatenate_epochs`.")
    samples = as_samples(epochs, 3)
    if not sfreq or not 0 < sfreq < np.inf:
        raise UserError("An array of epochs needs `sfreq`, its sampling rate in Hz, and `tmin`.")
    names = [f"ch{c + 1}" for c in range(samples.shape[1])]
    if picks is not None:
        columns = _columns(picks, names)
        samples, names = samples[:, columns], [names[c] for c in columns]
    labels = None if conditions is None else list(map(str, one_each(conditions, len(samples))))
    return GivenEpochs(finite(samples), float(sfreq), float(tmin or 0), names, labels)


def _from_mne(
    epochs: Any, sfreq: float | None, tmin: float | None, picks: Any, conditions: Any
) -> GivenEpochs:
    import mne

    rate, first = float(epochs.info["sfreq"]), float(epochs.tmin)
    for name, given, own, slack in (("sfreq", sfreq, rate, 1e-3), ("tmin", tmin, first, 1 / rate)):
        if given is not None and abs(given - own) > slack:
            raise UserError(
                f"`{name}` is {given:g}, but these Epochs have {own:g}. Leave it out: it is for "
                "arrays. To change the Epochs, use their `crop` or `resample`."
            )
    with mne.use_log_level("error"):
        if not epochs.preload:
            epochs.drop_bad()  # as `get_data` does, so that the result has a row for each epoch
        if len(epochs) < 3:
            raise UserError(f"realign needs 3 trials or more; these Epochs have {len(epochs)}.")
        source = _picked(epochs.copy().load_data(), picks)
        locations = np.array([channel["loc"][:3] for channel in source.info["chs"]])
        if not np.nan_to_num(locations).any():
            scalp = [source.ch_names[c] for c in mne.pick_types(source.info, eeg=True, exclude=())]
            place(source.info, standard_positions(scalp))
    if isinstance(conditions, str):
        columns = [] if source.metadata is None else list(source.metadata.columns)
        if conditions not in columns:
            raise UserError(
                f"The metadata has no column {conditions!r}. Its columns are: {listing(columns)}."
            )
        conditions = source.metadata[conditions]
    elif conditions is None:
        names = {code: name for name, code in source.event_id.items()}
        conditions = [names.get(code, code) for code in source.events[:, 2]]
    samples, labels = (
        finite(source.get_data(copy=False)),
        list(map(str, one_each(conditions, len(source)))),
    )
    return GivenEpochs(samples, rate, first, list(source.ch_names), labels, source)


def _picked(epochs: Any, picks: Any) -> Any:
    """Keep the picked channels. As in MNE, one that is marked bad stays only if it is named."""
    import mne

    kinds = listing(dict.fromkeys(epochs.get_channel_types()))
    if picks is None:
        brain = dict.fromkeys(("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"), True)
        picks = mne.pick_types(epochs.info, **brain, ref_meg=False, exclude="bads")
        if not len(picks):
            raise UserError(
                f"These Epochs have no good brain channel: their types are {kinds}, and "
                f"{len(epochs.info['bads'])} are marked bad. Name the channels with `picks`."
            )
    try:
        return epochs.pick(picks, exclude="bads")
    except (ValueError, IndexError, TypeError, RuntimeError):
        raise UserError(
            f"`picks` must name channels or types that these Epochs have, not {picks!r}. "
            f"The types are {kinds}; the channels are {listing(epochs.ch_names)}."
        ) from None


def _columns(picks: Any, names: list[str]) -> list[int]:
    try:
        if not isinstance(picks, slice):
            picks = [names.index(p) if isinstance(p, str) else p for p in np.ravel(picks).tolist()]
        if columns := np.arange(len(names))[picks].tolist():
            return list(dict.fromkeys(columns))
    except (ValueError, IndexError):
        pass
    raise UserError(f"For an array, `picks` are indices from 0 to {len(names) - 1}, not {picks!r}.")


def one_each(labels: Any, count: int, argument: str = "conditions") -> Array:
    if np.shape(labels) != (count,):
        raise UserError(f"`{argument}` must have one label for each of the {count} trials.")
    return np.asarray(labels)


def as_samples(epochs: Any, fewest: int) -> Array:
    """Return an array of epochs as float32, (trials, channels, times)."""
    try:
        samples = np.asarray(epochs, np.float32)
    except (TypeError, ValueError):
        raise UserError(
            f"Epochs must be mne.Epochs or an array of numbers, not this {type(epochs).__name__}. "
            "Trials must be equally long."
        ) from None
    if samples.ndim not in (2, 3) or len(samples) < fewest or not samples.size:
        raise UserError(
            "Epochs must have the shape (trials, channels, times) or (trials, times), "
            f"with {fewest} trials or more, not {samples.shape}."
        )
    return samples.reshape(len(samples), -1, samples.shape[-1])


def finite(epochs: Array) -> Array:
    samples = np.ascontiguousarray(epochs.mT, np.float32)
    if (broken := np.flatnonzero(~np.isfinite(samples).all(axis=(1, 2)))).size:
        raise UserError(f"The epochs {broken[:20].tolist()} hold NaN or infinity: drop them first.")
    return samples


def contrasted(given: GivenEpochs, contrasts: Sequence[tuple[str, str]]) -> list[str]:
    """Return the side of a contrast that each trial is on; "" if it is on none.

    A side is a label, an event's code, or tags as in ``epochs["left/easy"]``.
    """
    if given.labels is None:
        raise UserError("`contrasts` on an array needs `conditions`, a label for each trial.")
    labels, sides = np.array(given.labels), [""] * len(given.labels)
    present = list(dict.fromkeys(given.labels))
    events = given.source.event_id if given.source is not None else {}
    for side in dict.fromkeys(side for pair in contrasts for side in pair):
        matches = (
            [label for label in present if label == side]
            or [label for label in present if set(side.split("/")) <= set(label.split("/"))]
            or [label for label in present if str(events.get(label)) == side]
        )
        if not matches:
            raise UserError(
                f"`contrasts` names {side!r}, which no trial has.{suggestion(side, present)} "
                f"The trials have: {listing(present)}."
            )
        for trial in np.flatnonzero(np.isin(labels, matches)):
            if sides[trial]:
                raise UserError(
                    f"The trials {given.labels[trial]!r} are both {sides[trial]!r} and {side!r}. "
                    "A trial can be in one condition only: call realign once for each contrast."
                )
            sides[trial] = side
    return sides
