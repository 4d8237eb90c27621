"""The engine as users' own programs drive it."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from stream_realign._core.migrations import load_model
from stream_realign._core.model_file import save_arrays
from stream_realign._core.pipeline import Pipeline
from stream_realign._labels import label_and_fields
from stream_realign.config import Config
from stream_realign.messages import Message, Status


class Engine:
    """Turn samples and markers into messages.

    The engine opens no socket, starts no thread and reads no clock, and only `save` and `load`
    touch a file. Its messages depend on the data alone, not on the size of the chunks, as long
    as each marker is pushed before the samples that follow it. A fault
    in an estimator costs that trial, and is logged to the ``stream_realign`` logger.

    Parameters
    ----------
    config : Config or dict
        The settings, as `load_config` returns them or as a YAML file would give them.
    channels : sequence of str
        The name of each column of the samples. Those that are named like an EOG, a trigger, a
        counter and so on are left out, unless ``signal.channels`` or a loaded model lists them.
        A channel that behaves like one of those, or turns noisy, is left out while it does.
    rate : float
        The nominal sampling rate in Hz.
    unit : str, optional
        The samples' unit, such as ``"uV"``. It is passed on to the templates.

    Attributes
    ----------
    frozen : bool
        Whether learning is stopped.

    Raises
    ------
    UserError
        If the config is not valid, or does not suit these channels or this rate.

    Examples
    --------
    >>> import numpy as np
    >>> components = {"p3": {"window": [0.1, 0.6], "max_shift": 0.2}}
    >>> config = {"conditions": {"target": ["T"]}, "align": {"components": components}}
    >>> engine = Engine(config, channels=["Cz", "Pz"], rate=250, unit="uV")
    >>> samples = np.random.default_rng(0).standard_normal((1000, 2))
    >>> messages = engine.push_marker("T", 12.0)
    >>> messages += engine.push_samples(samples, 10 + np.arange(1000) / 250)
    >>> messages += engine.finish()
    >>> [message.topic for message in messages]
    ['trial', 'template', 'quality']
    """

    def __init__(
        self, config: Config | dict[str, Any], channels: Sequence[str], rate: float, unit: str = ""
    ) -> None:
        self._pipeline = Pipeline(config, channels, rate, unit)
        self._finished_at: int | None = None  # samples

    @property
    def frozen(self) -> bool:
        """Whether learning is stopped."""
        return self._pipeline.intake.standing.frozen

    def push_samples(self, samples: ArrayLike, stamps: ArrayLike) -> list[Message]:
        """Take the next samples.

        Parameters
        ----------
        samples : array_like, shape (times, channels)
            Any number of samples, as an LSL inlet gives them.
        stamps : array_like, shape (times,)
            Each sample's time in seconds, as the source gave it. Do not smooth the stamps: late
            ones are recognised, and gaps must stay visible.

        Returns
        -------
        list of Message
            Everything that these samples completed.

        Raises
        ------
        UserError
            If the shapes do not fit each other or the channels.
        """
        return self._pipeline.push_samples(samples, stamps)

    def push_marker(self, label: object, time: float) -> list[Message]:
        """Take a marker, before its samples or up to 40 s after them.

        Parameters
        ----------
        label : str or number
            The marker, as listed under `conditions`. If it is a JSON object, its fields are passed
            on, and ``markers.column`` may name the one that is the label.
        time : float
            Its time in seconds, on the clock of the samples.

        Returns
        -------
        list of Message
            Its trial, if the samples are already here.
        """
        text, fields = label_and_fields(label, self._pipeline.config.markers.column)
        return self._pipeline.push_marker(text, time, fields)

    def finish(self) -> list[Message]:
        """End the session.

        Returns
        -------
        list of Message
            The trials that were still waiting for samples, and the last verdicts.
        """
        self._finished_at = self._pipeline.intake.samples_seen
        return self._pipeline.finish()

    def status(self) -> Status:
        """Say how the signal, the channels and the calibration stand.

        Returns
        -------
        Status
            As the service publishes it, without the fields about streams, time and the disk. Its
            state is ``"waiting"`` until there are samples, and ``"stopped"`` after `finish`.
        """
        fields = self._pipeline.status_fields()
        if self._finished_at == self._pipeline.intake.samples_seen:
            return Status(state="stopped", **fields)
        return Status(
            state="running" if self._pipeline.intake.samples_seen else "waiting", **fields
        )

    def freeze(self) -> None:
        """Stop learning. Trials are still scored, and still count in the session's results.

        Like the other commands, it holds for the markers after the last sample so far.
        """
        self._pipeline.command_now("freeze")

    def unfreeze(self) -> None:
        """Resume learning."""
        self._pipeline.command_now("unfreeze")

    def pause(self) -> None:
        """Stop learning and counting. Trials are still scored, and are part of no result."""
        self._pipeline.command_now("pause")

    def unpause(self) -> None:
        """End a pause."""
        self._pipeline.command_now("unpause")

    def reset(self, condition: str | None = None) -> list[Message]:
        """Forget what was learned, and calibrate anew.

        Parameters
        ----------
        condition : str, optional
            Only this condition, and those that a contrast joins to it. By default, all.

        Returns
        -------
        list of Message
            Empty templates and verdicts, which withdraw the earlier ones.

        Raises
        ------
        UserError
            If the config has no such condition.
        """
        return self._pipeline.command_now("reset", condition)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save everything that was learned, for `load` or ``--model``.

        Parameters
        ----------
        path : path-like
            The ``.npz`` file to write. An existing file is replaced once the new one is whole.
        """
        save_arrays(Path(path), self._pipeline.state())

    def load(self, path: str | os.PathLike[str]) -> list[Message]:
        """Start from an earlier calibration.

        The channels that the model was made with are analysed, even those that would be left out
        by default. If that changes the channels, the samples given so far are forgotten.

        Parameters
        ----------
        path : path-like
            A model file, a pool, or an output folder.

        Returns
        -------
        list of Message
            The model's templates, if it was made with this setup; otherwise they come with the
            first trial. Verdicts and averages start anew, from this session's trials.

        Raises
        ------
        UserError
            If the model cannot serve even as a starting point. The reason is named.
        """
        self._pipeline.restore(load_model(Path(path)), same_session=False)
        for note in self._pipeline.notes:
            warnings.warn(note, stacklevel=2)
        return self._pipeline.analyses.announce()
