"""The engine that the commands, the service and users' own programs all drive."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stream_realign._acquisition.channels.selection import ModelChannels, select_channels
from stream_realign._acquisition.epocher import Epocher
from stream_realign._acquisition.raw_epoch import SignalEnd, Work
from stream_realign._channels import Channel
from stream_realign._core import compatibility
from stream_realign._core.model_file import load_model, save_arrays
from stream_realign._core.schedule import Submit, run_inline
from stream_realign._core.settings import parse_config
from stream_realign._core.state import State, as_array, from_array
from stream_realign._core.status import status_fields
from stream_realign._core.trial_processor import TrialProcessor
from stream_realign._errors import UserError
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.messages import Message


class Engine:
    """Turn samples and markers into messages.

    The engine opens no socket, starts no thread and reads no clock, and only `save` and `load`
    touch a file. Its messages depend on the data alone, not on the size of the chunks.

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

    # The methods with an underscore are for the rest of this package. The service drives
    # `_epocher` from one thread and passes its `Work` to `_process` on another.

    def __init__(
        self,
        config: Config | dict[str, Any],
        channels: Sequence[str | Channel],
        rate: float,
        unit: str = "",
        *,
        _submit: Submit = run_inline,
    ) -> None:
        self._config, self._unit = parse_config(config), unit
        self._channels, self._submit = list(channels), _submit
        self._epocher = Epocher(self._config, channels, float(rate))
        self._processor = TrialProcessor(self._config, self._epocher, unit, _submit)

    @property
    def frozen(self) -> bool:
        """Whether learning is stopped."""
        return self._processor.frozen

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
        return self._drive(self._epocher.push_samples(np.asarray(samples), np.asarray(stamps)))

    def push_marker(self, label: object, time: float) -> list[Message]:
        """Take a marker, before its samples or up to 40 s after them.

        Parameters
        ----------
        label : str or number
            The marker, as listed under `conditions`.
        time : float
            Its time in seconds, on the clock of the samples.

        Returns
        -------
        list of Message
            Its trial, if the samples are already here.
        """
        return self._drive(self._epocher.push_marker(label, time))

    def finish(self) -> list[Message]:
        """End the session.

        Returns
        -------
        list of Message
            The trials that were still waiting for samples, and the last verdicts.
        """
        return self._finish("the signal ended in the window")

    def freeze(self) -> None:
        """Stop learning. Trials are still scored."""
        self._processor.frozen = True

    def unfreeze(self) -> None:
        """Resume learning."""
        self._processor.frozen = False

    def reset(self, condition: str | None = None) -> list[Message]:
        """Forget what was learned, and calibrate anew.

        Parameters
        ----------
        condition : str, optional
            Only this condition. By default, all.

        Returns
        -------
        list of Message
            Empty templates and verdicts, which withdraw the earlier ones.

        Raises
        ------
        UserError
            If the config has no such condition.
        """
        if condition not in (None, *self._config.conditions):
            known = listing(self._config.conditions)
            raise UserError(f"There is no condition {condition!r}. The conditions are {known}.")
        if condition is None:
            self._epocher.monitor.quality.reset()
        return self._processor.reset(condition)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save everything that was learned, for `load` or ``--model``.

        Parameters
        ----------
        path : path-like
            The ``.npz`` file to write. An existing file is replaced once the new one is whole.
        """
        save_arrays(Path(path), self._state())

    def load(self, path: str | os.PathLike[str]) -> list[Message]:
        """Start from an earlier calibration.

        The channels that the model was made with are analysed, even those that would be left out
        by default. If that changes the channels, the samples given so far are forgotten.

        Parameters
        ----------
        path : path-like
            A model file, or an output folder.

        Returns
        -------
        list of Message
            The model's templates and verdicts.

        Raises
        ------
        UserError
            If the model was made with other channels or settings. The difference is named.
        """
        self._restore(load_model(Path(path)), same_session=False)
        return list(self._processor.announce())

    def _finish(self, reason: str) -> list[Message]:
        return self._drive(self._epocher.end(reason))

    def _process(self, work: Work, defer_refits: bool = False) -> Iterator[Message]:
        if isinstance(work, SignalEnd):
            return self._processor.conclude()
        return self._processor.process(work, defer_refits)

    def _drive(self, events: Iterable[Message | Work]) -> list[Message]:
        messages: list[Message] = []
        for event in events:
            messages += [event] if isinstance(event, Message) else self._process(event)
        return messages

    def _status_fields(self) -> dict[str, Any]:
        return status_fields(self._config, self._epocher, self._processor)

    def _about(self, channels: list[str] | None = None) -> dict[str, Any]:
        epocher = self._epocher
        return compatibility.describe(
            self._config, channels or epocher.channels, epocher.rate, self._unit
        )

    def _state(self) -> State:
        selection = self._epocher.selection
        chosen = {"listed": sorted(selection.listed), "left_out": list(selection.left_out)}
        state = {"about": as_array(self._about() | chosen)}
        return state | self._epocher.monitor.quality.state() | self._processor.state()

    def _misfit(self, state: State) -> str:
        about, config = from_array(state["about"]), self._config
        described = [c if isinstance(c, Channel) else Channel(c) for c in self._channels]
        model = _model_channels(about)
        details = select_channels(described, config.signal, config.markers, model=model).details
        return compatibility.differences(about, self._about([c.name for c in details]))

    def _restore(self, state: State, same_session: bool) -> None:
        if misfit := self._misfit(state):
            raise UserError(
                f"The model does not fit: {misfit}. "
                "Use the stream and config that it was made with, or calibrate anew."
            )
        about, old = from_array(state["about"]), self._epocher
        if about["fit"]["channels"] != old.channels:
            self._epocher = Epocher(self._config, self._channels, old.rate, _model_channels(about))
            self._epocher.succeed(old)
            frozen, counts = self._processor.frozen, self._processor.counts
            self._processor = TrialProcessor(self._config, self._epocher, self._unit, self._submit)
            self._processor.frozen, self._processor.counts = frozen, counts
        if not self._epocher.samples_seen:  # else the samples' own thread is using the monitor
            self._epocher.monitor.restore(_model_channels(about).listed, state)
            self._epocher.selection.listed.update(_model_channels(about).listed)
        self._processor.restore(state, about["conditions"], same_session)


def _model_channels(about: dict[str, Any]) -> ModelChannels:
    """Read a model's channels. The first release judged none of them, so all count as listed."""
    analysed = about["fit"]["channels"]
    return ModelChannels(analysed, about.get("listed", analysed), about.get("left_out", ()))
