"""`realign`: the estimators for MNE epochs or arrays that are already in hand."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from stream_realign._adapters.epochs import GivenEpochs, contrasted, read_epochs
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._latency.batch import BatchResult, fit_epochs
from stream_realign._signal.waveforms import shifted
from stream_realign._validation import convert, listing
from stream_realign.config import Align

_UNNAMED = "response"  # the component that `window` and `max_shift` describe
_STREAM_ONLY = {
    "calibration": "it fits all trials at once",
    "memory": "it fits all trials at once",
    "early": "the trials are whole already",
}


@dataclass(frozen=True, kw_only=True)
class Realignment(BatchResult):
    """What `realign` found.

    Times are seconds from the marker. Waveforms are in the input's unit and on its time axis.
    What a method cannot give is NaN.

    Attributes
    ----------
    ch_names : list of str
        The channels that were used. An array's are ``ch1``, ``ch2`` and so on.
    components : list of str
        The components' names; ``["response"]`` if `window` was given.
    anchors : ndarray, shape (components,)
        Where each component's main peak lies in the realigned average.
    latencies : ndarray, shape (trials, components)
        Where that peak lies in each trial.
    intervals : ndarray, shape (trials, components, 2)
        The latencies' 90 % intervals.
    amplitudes, p_response : ndarray, shape (trials, components)
        The response's size, where 1 is the template's, and the probability that there was one.
    peak, jitter : dict of float
        Each component's mean latency, and the SD of its true latency, over all conditions.
        They are empty unless `response` is ``"present"``.
    peak_interval, jitter_interval : dict of tuple
        Their 90 % intervals.
    peak_channel, amplitude : dict
        The channel on which each peak is read, and its size there, from the baseline before the
        marker. A component that has no peak in its window is in neither these nor `peak`.
    plain_peak, plain_amplitude : dict of float
        The time and size of that peak in the plain average.
    warnings : list of str
        Sentences on why a figure is missing or doubtful, and on channels that were left out.
    contrasts : list of Contrast
        The difference in mean latency for each pair of conditions and each component.
    times : ndarray, shape (times,)
        The input's time axis.
    average : ndarray, shape (channels, times)
        The plain average.
    realigned : ndarray, shape (components, channels, times)
        The average at each component's latencies. Noisy trials count for less.
    locked : ndarray, shape (channels, times)
        The part of the average that does not move with the component, such as the sharp peaks
        before a P3. `realigned` does not have it. It is 0 if the whole response moves as one.
    shifted : bool
        False if shifting the trials is not expected to help; `realigned` is then not shifted.
    nave : dict of int
        How many trials ``"average"`` and ``"realigned"`` are worth.
    ongoing : ndarray, shape (trials, channels, times)
        Each trial less its fitted components.
    verdict : {"aligned", "no_gain", None}
        Whether realigning helps. None with ``test=False``.
    response : {"present", "not_found", None}
        Whether there is a response at all. None with ``test=False``.
    p_value : float
        The verdict's p-value.
    dtav : float
        The variance across trials that realigning removes. It is positive on noise too.
    tuned : dict
        The options that ``tune`` chose.

    Examples
    --------
    >>> import numpy as np
    >>> from stream_realign import realign
    >>> rng, times = np.random.default_rng(0), np.arange(-0.3, 1, 0.01)
    >>> peaks = rng.normal(0.35, 0.05, (30, 1))
    >>> trials = np.exp(-(((times - peaks) / 0.08) ** 2)) + rng.normal(0, 0.2, (30, 130))
    >>> result = realign(trials, (0.1, 0.6), 0.2, sfreq=100, tmin=-0.3, test=False)
    >>> result.to_epochs().get_data().shape
    (30, 1, 130)
    >>> bool(result.to_evoked().data.max() > result.to_evoked("average").data.max())
    True
    >>> list(result.to_data_frame())
    ['latency', 'low', 'high', 'amplitude', 'p_response']
    """

    ch_names: list[str]
    _given: GivenEpochs = field(repr=False, compare=False)

    def to_evoked(self, which: str = "realigned") -> Any:
        """Return an average as an `mne.Evoked`, with the input's channel types and positions.

        Parameters
        ----------
        which : str
            ``"average"`` for the plain average, or the name of the component to realign to.
            ``"realigned"`` is the first component that moves. The locked part is added to it.

        Returns
        -------
        mne.Evoked
            The average of all conditions. For one, use ``to_epochs()["name"].average()``.
        """
        import mne

        plain = which == "average"
        index = None if plain else self._index(None if which == "realigned" else which)
        given = self._given
        source = given.source if given.source is not None else given.as_mne()
        evoked = mne.EvokedArray(
            (self.average if index is None else self.realigned[index] + self.locked).astype(float),
            source.info.copy(),
            comment=which,
            nave=self.nave.get("average" if plain else "realigned", len(self.latencies)),
            verbose="error",
        )
        evoked.shift_time(given.tmin, relative=False)  # `tmin` would be rounded to a sample
        evoked.baseline = source.baseline
        return evoked

    def to_epochs(self, component: str | None = None) -> Any:
        """Return the trials as `mne.Epochs`, each moved so that its peak lies at the anchor.

        The channels are `ch_names`. Events and metadata are the input's. Where a trial is moved
        past its own end, its last sample is repeated, so up to `max_shift` at each end is not
        real signal. If `shifted` is False, no trial is moved. A condition that is timed by its own
        peak stays at that peak. Whole trials are moved as they were recorded, with any blinks
        and early peaks in them.

        Parameters
        ----------
        component : str, optional
            The component to realign to. By default, the first that moves.

        Returns
        -------
        mne.Epochs
            A new object; the input is not changed.
        """
        moved = self._moved(self._index(component)).mT.astype(float)
        epochs = self._given.as_mne()
        return epochs.apply_function(lambda _: moved, "all", channel_wise=False, verbose="error")

    def to_data_frame(self) -> Any:
        """Return a row for each trial, joined to the Epochs' metadata. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            ``condition`` (the event's name), then ``latency``, ``low``, ``high``, ``amplitude``
            and ``p_response``, then the metadata. With `components`, each has these five
            columns, such as ``p3_latency``. A metadata column that has one of these names gets
            the suffix ``_metadata``. The index is ``epochs.selection``.
        """
        pandas, given = _optional("pandas", "to_data_frame"), self._given
        columns: dict[str, Any] = {"condition": given.labels} if given.labels else {}
        for k, name in enumerate(self.components):
            prefix = "" if self.components == [_UNNAMED] else f"{name}_"
            columns |= {
                f"{prefix}latency": self.latencies[:, k],
                f"{prefix}low": self.intervals[:, k, 0],
                f"{prefix}high": self.intervals[:, k, 1],
                f"{prefix}amplitude": self.amplitudes[:, k],
                f"{prefix}p_response": self.p_response[:, k],
            }
        source = given.source
        table = pandas.DataFrame(columns, index=None if source is None else source.selection)
        if source is not None and source.metadata is not None:
            metadata = source.metadata.set_axis(table.index)
            renamed = {name: f"{name}_metadata" for name in columns}
            table = pandas.concat([table, metadata.rename(columns=renamed)], axis=1)
        return table

    def plot(
        self, channel: str | None = None, component: str | None = None, show: bool = True
    ) -> Any:
        """Draw the averages, and the single trials before and after. This needs matplotlib.

        Parameters
        ----------
        channel : str, optional
            By default, the channel on which the realigned response is largest.
        component : str, optional
            The component to realign to. By default, the first that moves.
        show : bool
            Whether to open the figure's window.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        _optional("matplotlib", "plot")
        from stream_realign._adapters.realignment_plot import draw

        if channel not in (None, *self.ch_names):
            raise UserError(f"There is no channel {channel!r} among {listing(self.ch_names)}.")
        index = self._index(component)
        return draw(self, self._given, self._moved(index), index, channel, show)

    def _index(self, component: str | None) -> int:
        if component not in (None, *self.components):
            raise UserError(f"There is no component {component!r}: {listing(self.components)}.")
        moves = np.ptp(self.latencies, axis=0) > 0
        return self.components.index(component) if component else int(moves.argmax())

    def _moved(self, index: int) -> Array:
        """Return the trials at one component's latencies, (trials, time, channels)."""
        given = self._given
        if not self.shifted:
            return given.samples
        shifts = self._shifts[:, index] * given.sfreq
        return shifted(given.samples, shifts, 0, len(self.times))


def realign(
    epochs: Any,
    window: tuple[float, float] | None = None,
    max_shift: float | None = None,
    *,
    picks: Any = None,
    contrasts: Sequence[tuple[str | int, str | int]] | None = None,
    conditions: Any = None,
    sfreq: float | None = None,
    tmin: float | None = None,
    test: bool = True,
    **align: Any,
) -> Realignment:
    """Estimate the latency of the response in every trial, and realign the trials.

    Parameters
    ----------
    epochs : mne.Epochs or array_like, shape (trials, channels, times) or (trials, times)
        The trials. They must cover the window at every shift. Samples before that help to
        learn the noise.
    window : tuple of float
        The start and end of the response in a typical trial, in seconds from the marker.
    max_shift : float
        How much earlier or later than that a trial's response may be, in seconds.
    picks : str, list or slice, optional
        Channels by name, type or index, as in MNE. By default, those that `analyze` would
        take: not marked bad, and not EOG or the like by type or by name. For an array,
        indices; by default all.
    contrasts : list of pairs, optional
        Conditions whose mean latencies to compare, such as ``[("easy", "hard")]``. Each is a
        name or a code in ``epochs.event_id``, or a tag such as ``"easy"`` in ``"left/easy"``.
        Without `contrasts`, all trials are one condition.
    conditions : str or sequence, optional
        Each trial's condition, or the column of the metadata that holds it, in place of the
        events' names.
    sfreq, tmin : float, optional
        For an array: its sampling rate in Hz, and the time of its first sample (0 by default).
    test : bool
        Whether to test that there is a response and that realigning helps.
    **align
        ``polarity`` and ``channel``, to name the peak. ``components``, in place of `window` and
        `max_shift`. ``method``, ``options``, ``tune``, ``discover``, ``rate`` and ``baseline``.
        All are as in
        the `align` section of a config.

    Returns
    -------
    Realignment
        The latencies, the averages and the verdict, with ways back to MNE and pandas.

    Raises
    ------
    UserError
        If the input has no single trials or is too short, or a keyword would have no effect.

    Examples
    --------
    >>> import mne, numpy as np
    >>> from stream_realign import realign
    >>> rng, times = np.random.default_rng(0), np.arange(-0.3, 1, 0.01)
    >>> peaks = rng.normal(0.35, 0.05, (40, 1, 1))
    >>> volts = 1e-5 * np.exp(-(((times - peaks) / 0.08) ** 2)) + rng.normal(0, 2e-6, (40, 2, 130))
    >>> info = mne.create_info(["Cz", "Pz"], 100, "eeg")
    >>> epochs = mne.EpochsArray(volts, info, tmin=-0.3, verbose=False)
    >>> result = realign(epochs, window=(0.1, 0.6), max_shift=0.2)
    >>> result.verdict, result.ch_names
    ('aligned', ['Cz', 'Pz'])
    >>> bool(np.abs(result.latencies[:, 0] - peaks.ravel()).max() < 0.03)
    True
    """
    settings = _settings(window, max_shift, contrasts, align)
    given = read_epochs(epochs, sfreq, tmin, picks, conditions)
    sides = ["all"] * len(given.samples)
    if settings.contrasts:
        sides = contrasted(given, settings.contrasts)
    fit = fit_epochs(given, settings, test, sides)
    fit.warnings.extend(filter(None, [given.left_out]))
    return Realignment(**vars(fit), ch_names=given.names, _given=given)


def _settings(window: Any, max_shift: Any, contrasts: Any, align: dict[str, Any]) -> Align:
    """Return the `align` section that the arguments amount to. None may be without effect."""
    single = {"window": window, "max_shift": max_shift}
    single |= {key: align.pop(key, None) for key in ("polarity", "channel")}
    single = {key: value for key, value in single.items() if value is not None}
    if "components" not in align:
        if window is None or max_shift is None:
            raise UserError(
                "realign needs `window` and `max_shift` in seconds, such as "
                "`window=(0.1, 0.6), max_shift=0.2`, or else `components`."
            )
        align["components"] = {_UNNAMED: single}
    elif single:
        raise UserError(f"With `components`, give {listing(single)} inside each component.")
    for key, reason in _STREAM_ONLY.items():
        if align.get(key):
            raise UserError(f"`{key}` has no effect on realign, since {reason}. Leave it out.")
    if contrasts is not None:
        align["contrasts"] = _pairs(contrasts)
    settings = convert(align, Align, "align")
    if settings.feature != "potential":
        raise UserError("realign aligns the samples that it is given: pass it the envelope itself.")
    return settings


def _pairs(contrasts: Any) -> list[list[str]]:
    pairs = np.array(contrasts, dtype=object)
    if pairs.size and (pairs.ndim not in (1, 2) or pairs.shape[-1] != 2):
        raise UserError('`contrasts` takes pairs of conditions, such as `[("easy", "hard")]`.')
    named = [[str(side) for side in pair] for pair in pairs.reshape(-1, 2)]
    if any(first == second for first, second in named):
        raise UserError("A contrast needs two different conditions.")
    return named


def _optional(package: str, method: str) -> Any:
    try:
        return import_module(package)
    except ImportError:
        raise UserError(
            f"`{method}` needs {package}: pip install 'stream-realign[tables]'."
        ) from None
