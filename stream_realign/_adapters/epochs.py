"""The way in for epochs in hand: `mne.Epochs` or arrays, checked, with their channels chosen."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_realign._acquisition.channels.selection import describe_left_out, select_channels
from stream_realign._acquisition.named_epochs import NamedEpochs
from stream_realign._adapters.files.montage import standard_positions
from stream_realign._adapters.files.to_mne import place
from stream_realign._adapters.mne_channels import apply_projectors, described_by
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._validation import listing, suggestion

_CURES = {
    "Evoked": "An Evoked is an average, and has no single trials: pass the Epochs that it was "
    "made from.",
    "Raw": "A Raw is not cut into trials: pass `mne.Epochs(raw, events, tmin=..., tmax=...)`, or "
    "give its file to `stream-realign analyze`.",
}


@dataclass(frozen=True)
class GivenEpochs(NamedEpochs):
    """The trials that `realign` or a scikit-learn estimator is given."""

    labels: list[str] | None  # each trial's condition, or its event's name
    source: Any = None  # a copy of the `mne.Epochs`, with the picked channels; None for an array
    left_out: str | None = None  # a sentence on the channels that the default rules left out

    def as_mne(self) -> Any:
        """Return new `mne.Epochs` of the picked channels. An array's have the type `misc`."""
        import mne

        if self.source is not None:
            return self.source.copy()
        labels = self.labels or ["1"] * len(self.samples)
        codes = {name: i + 1 for i, name in enumerate(dict.fromkeys(labels))}
        events = np.array([(i, 0, codes[label]) for i, label in enumerate(labels)])
        info = mne.create_info(self.names, self.sfreq, "misc", verbose="error")
        samples = self.samples.mT.astype(float)
        epochs = mne.EpochsArray(samples, info, events, event_id=codes, verbose="error")
        return epochs.shift_time(self.tmin, relative=False)


def read_epochs(
    epochs: Any,
    sfreq: float | None,
    tmin: float | None,
    picks: Any = None,
    conditions: Any = None,
    fewest: int = 3,
) -> GivenEpochs:
    """Check `mne.Epochs` or an array, and take the picked channels."""
    mne = sys.modules.get("mne")  # whoever holds its objects has imported it
    if mne and isinstance(epochs, mne.BaseEpochs):
        return _from_mne(epochs, sfreq, tmin, picks, conditions, fewest)
    if hasattr(epochs, "get_data") or hasattr(epochs, "info"):
        kind = type(epochs).__name__
        cure = next((cure for name, cure in _CURES.items() if name in kind), "")
        if cure or not all(hasattr(epochs, name) for name in ("get_data", "info", "tmin")):
            raise UserError(f"This takes mne.Epochs or an array, not {kind}. {cure}".strip())
        # Another package's epochs, with the interface of MNE's.
        epochs, sfreq, tmin = epochs.get_data(picks="data"), epochs.info["sfreq"], epochs.tmin
    if isinstance(epochs, list | tuple) and any(hasattr(each, "info") for each in epochs):
        raise UserError("realign takes one mne.Epochs: join several with `mne.concatenate_epochs`.")
    samples = as_samples(epochs, fewest)
    if not sfreq or not 0 < sfreq < np.inf or not np.isfinite(tmin or 0):
        raise UserError(
            "An array of epochs needs `sfreq`, its sampling rate in Hz, and `tmin`, "
            "the time of its first sample."
        )
    names = [f"ch{c + 1}" for c in range(samples.shape[1])]
    if picks is not None:
        columns = _columns(picks, names)
        samples, names = samples[:, columns], [names[c] for c in columns]
    labels = None if conditions is None else list(map(str, one_each(conditions, len(samples))))
    channels = list(map(Channel, names))
    return GivenEpochs(finite(samples), float(sfreq), float(tmin or 0), channels, labels)


def _from_mne(
    epochs: Any, sfreq: float | None, tmin: float | None, picks: Any, conditions: Any, fewest: int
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
        if len(epochs) < fewest:
            raise UserError(f"This needs {fewest} trials or more; these Epochs have {len(epochs)}.")
        apply_projectors(source := epochs.copy().load_data())
        eog = _eog_of(source)
        left_out = _pick(source, picks)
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
    samples, labels = finite(source.get_data(copy=False)), one_each(conditions, len(source))
    channels = described_by(source.info)
    eog = {name: rows for name, rows in eog.items() if name not in source.ch_names}
    return GivenEpochs(
        samples, rate, first, channels, list(map(str, labels)), source, left_out, eog=eog
    )


def _eog_of(epochs: Any) -> dict[str, Array]:
    """Return the channels that `analyze` would read for the eyes, each (trials, time)."""
    try:
        columns = select_channels(described_by(epochs.info)).eog
    except UserError:  # no channel would be analysed by default
        return {}
    samples = epochs.get_data(copy=False)
    return {name: samples[:, column].astype(np.float32) for name, column in columns.items()}


def _pick(epochs: Any, picks: Any) -> str | None:
    """Keep the picked channels, or by default those that `analyze` would, and name the others.

    As in MNE, one that is marked bad stays only if it is named.
    """
    kinds, left_out = listing(dict.fromkeys(epochs.get_channel_types())), None
    if picks is None:
        try:
            chosen = select_channels(described_by(epochs.info))
        except UserError:
            raise UserError(
                f"These Epochs have no good brain channel: their types are {kinds}, and "
                f"{len(epochs.info['bads'])} are marked bad. Name the channels with `picks`."
            ) from None
        picks, left_out = chosen.picked, describe_left_out(chosen.left_out, "picks")
    try:
        epochs.pick(picks, exclude="bads")
    except (ValueError, IndexError, TypeError, RuntimeError):
        raise UserError(
            f"`picks` must name channels or types that these Epochs have, not {picks!r}. "
            f"The types are {kinds}; the channels are {listing(epochs.ch_names)}."
        ) from None
    return left_out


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
    if (labels := np.asarray(labels)).shape != (count,):
        raise UserError(f"`{argument}` must have one label for each of the {count} trials.")
    return np.asarray(labels)


def as_samples(epochs: Any, fewest: int) -> Array:
    """Return an array of epochs as float32, (trials, channels, times)."""
    if hasattr(epochs, "tocsr"):
        raise UserError("Epochs cannot be a sparse matrix: pass a dense array.")
    if getattr(getattr(epochs, "dtype", None), "kind", "") == "c":
        raise UserError("Complex data not supported: pass the real part or the magnitude.")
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
