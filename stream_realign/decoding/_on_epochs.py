"""The settings that both estimators have, and the reading of their epochs."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._acquisition.named_epochs import NamedEpochs
from stream_realign._adapters.epochs import as_samples, finite, read_epochs
from stream_realign._arrays import Array, middle
from stream_realign._channels import places_by_name
from stream_realign._errors import UserError
from stream_realign._validation import convert, listing
from stream_realign.config import Align

_WINDOW = (0.05, 0.7)
_TO_REPAIR = 30  # epochs that are kept, to predict a channel that turns bad from the others


class OnEpochs(BaseEstimator):
    """Checks epochs, and later ones against those that were fitted."""

    def __init__(
        self,
        window: tuple[float, float] | None = None,
        max_shift: float = 0.15,
        *,
        sfreq: float | None = None,
        tmin: float = 0.0,
    ) -> None:
        self.window, self.max_shift, self.sfreq, self.tmin = window, max_shift, sfreq, tmin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _begin(self, epochs: Any) -> tuple[NamedEpochs, Align]:
        """Note the epochs' time axis and channels, and return the settings that suit them."""
        given, named = _read(epochs, self.sfreq, self.tmin)
        sfreq, tmin, tmax = given.sfreq, given.tmin, given.times[-1]
        default = max(_WINDOW[0], tmin), min(_WINDOW[1], tmax)
        window = np.asarray(default if self.window is None else self.window).tolist()
        component = {"window": window, "max_shift": np.asarray(self.max_shift).tolist()}
        try:
            align = convert({"components": {"response": component}}, Align, "align")
            given.layout(align)
        except UserError as error:
            raise UserError(f"{error} The epochs run from {tmin:g} to {tmax:g} s.") from None
        if window[0] < tmin - 1.5 / sfreq or window[1] > tmax + 1.5 / sfreq:
            raise UserError(
                f"The window, {window[0]:g} to {window[1]:g} s, is not within the epochs, which "
                f"run from {tmin:g} to {tmax:g} s. Check `tmin` and `sfreq`, or narrow the window."
            )
        few = given.samples[
            :: len(given.samples) // _TO_REPAIR + 1 if named else len(given.samples)
        ]
        self._fitted, self._named = (
            NamedEpochs(few - middle(few), sfreq, tmin, given.channels),
            named,
        )
        self.n_features_in_ = len(given.channels)
        return given, align

    def _like_the_fitted(self, epochs: Any) -> NamedEpochs:
        """Return epochs on the fitted channels. One that is now marked bad is predicted."""
        check_is_fitted(self, "jitter_")
        fitted = self._fitted
        given, _ = _read(epochs, fitted.sfreq, fitted.tmin, fitted.names if self._named else None)
        (times, channels), samples = fitted.samples.shape[1:], given.samples
        same_axis = np.allclose([given.sfreq, given.tmin], [fitted.sfreq, fitted.tmin])
        if samples.shape[1:] != (times, channels) or not same_axis:
            raise UserError(
                f"This was fitted to epochs of {channels} channels and {times} samples at "
                f"{fitted.sfreq:g} Hz from {fitted.tmin:g} s; these have {samples.shape[2]} "
                f"channels and {samples.shape[1]} samples from {given.tmin:g} s. Cut both alike."
            )
        if (bad := np.array([channel.bad for channel in given.channels])).all():
            raise UserError(f"All the fitted channels are marked bad: {listing(fitted.names)}.")
        if bad.any():
            donors, matrix = repair_matrix(fitted.samples, bad)
            samples[..., bad] = samples[..., donors] @ matrix
        return given


class Cut(np.ndarray[Any, Any]):
    """An array of epochs that tells the next step of a pipeline its time axis and channels."""

    axis: NamedEpochs | None = None

    def __array_finalize__(self, source: Any) -> None:
        """A copy, or some of the trials, has the same axis."""
        is_alike = isinstance(source, Cut) and source.shape[1:] == self.shape[1:]
        self.axis = source.axis if is_alike else None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Cut.of, (np.asarray(self), self.axis)

    @staticmethod
    def of(epochs: Array, axis: NamedEpochs | None) -> "Cut":
        cut = epochs.view(Cut)
        cut.axis = axis
        return cut


def _read(
    epochs: Any, sfreq: float | None, tmin: float, names: list[str] | None = None
) -> tuple[NamedEpochs, bool]:
    """Return the epochs, on the channels with these `names` if theirs have any, and whether so."""
    if isinstance(epochs, Cut) and epochs.axis and names in (None, epochs.axis.names):
        return replace(epochs.axis, samples=finite(as_samples(epochs, 1))), True
    parts = epochs if isinstance(epochs, list) and epochs else [epochs]
    if not hasattr(parts[0], "ch_names") or not hasattr(parts[0], "events"):
        return read_epochs(epochs, sfreq, tmin, fewest=1), False
    # scikit-learn splits `mne.Epochs` into lists of them.
    bads = {name for part in parts for name in part.info["bads"]}
    if names is None:
        names = [name for name in _read_by_name(parts[0], None).names if name not in bads]
    read = [_read_by_name(part, names) for part in parts]
    first = read[0]
    channels = [replace(each, bad=each.name in bads) for each in first.channels]
    if any(len(p.times) != len(first.times) or not np.allclose(p.times, first.times) for p in read):
        raise UserError("These Epochs have different time axes. Crop and resample them alike.")
    samples = np.concatenate([part.samples for part in read])
    shared = [name for name in first.eog if all(name in part.eog for part in read)]
    eog = {name: np.concatenate([part.eog[name] for part in read]) for name in shared}
    return NamedEpochs(samples, first.sfreq, first.tmin, channels, eog=eog), True


def _read_by_name(epochs: Any, names: list[str] | None) -> NamedEpochs:
    if names is None:
        return read_epochs(epochs, None, None, fewest=1)
    places = places_by_name(names, epochs.ch_names)
    if lacking := list(compress(names, places < 0)):
        raise UserError(f"This needs the channels {listing(lacking)}, which these Epochs lack.")
    return read_epochs(epochs, None, None, [epochs.ch_names[p] for p in places], fewest=1)
