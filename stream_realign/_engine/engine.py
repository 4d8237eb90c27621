"""The engine's public face, and the saved form of what it has learned."""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from stream_realign._algorithms.align import methods
from stream_realign._engine.channels import unique_names
from stream_realign._engine.cut import Cut
from stream_realign._engine.intake import Intake
from stream_realign._engine.jobs import Submit, run_inline
from stream_realign._engine.learner import Learner
from stream_realign._engine.markers import Conditions
from stream_realign._engine.state import State, as_array, from_array
from stream_realign._errors import UserError
from stream_realign._recording import MICROVOLTS
from stream_realign._validation import convert, listing
from stream_realign.config import Config
from stream_realign.messages import Message


def parse_config(data: Any) -> Config:
    """Validate a configuration given as plain dictionaries and lists, as YAML would give it."""
    if isinstance(data, dict) and data.get("onsets", {}) is None:
        data = data | {"onsets": {}}  # a bare `onsets:` asks for the defaults
    config = convert(data, Config)
    Conditions(config.conditions)
    if align := config.align:
        for picked in [{}, *methods.candidates(align)]:
            options = methods.options_of(align, picked)
            if getattr(options, "search", None) == "exact":
                raise UserError(
                    "An exact joint_ml search grows exponentially with the trials, and a stream's "
                    f"window holds {align.memory}. Use `search: auto`, "
                    "which is exact for a handful."
                )
    return config


class Halves:
    """The quick and the slow half. The service runs them in two threads; `Engine`, in turn."""

    def __init__(
        self,
        config: Config,
        channels: Sequence[str | None],
        rate: float,
        unit: str = "",
        submit: Submit = run_inline,
    ) -> None:
        self.intake = Intake(config, unique_names(channels, len(channels)), float(rate))
        self.learner = Learner(config, self.intake, float(rate), unit, submit)
        self._conditions = list(config.conditions)
        micro = unit.strip().casefold() in MICROVOLTS
        self._fit = {
            "channels": self.intake.channels,
            "rate": float(rate),
            "unit": "uV" if micro else unit,
        }
        for name in ("align", "onsets"):
            section = msgspec.json.decode(msgspec.json.encode(getattr(config, name))) or {}
            self._fit |= {name: bool(section)} | {f"{name}.{k}": v for k, v in section.items()}
        for key in ("align.ongoing", "align.calibration", "onsets.refractory", "onsets.phase_band"):
            self._fit.pop(key, None)  # these may change without harm to what was learned

    def drive(self, events: Iterable[Message | Cut]) -> list[Message]:
        """Pass what the quick half yields through the slow half."""
        messages: list[Message] = []
        for event in events:
            messages += self.learner.process(event) if isinstance(event, Cut) else [event]
        return messages

    def state(self) -> State:
        about = {"fit": self._fit, "conditions": self._conditions}
        return {"about": as_array(about)} | self.learner.state()

    def misfit(self, state: State) -> str:
        """Name every difference that keeps a saved model from being used here; empty if none."""
        about, differences = from_array(state["about"]), []
        for key, saved in about["fit"].items():
            now = self._fit.get(key, saved)
            if saved != now and (key != "unit" or (saved and now)):
                differences.append(_difference(key, saved, now))
        if not set(about["conditions"]) & set(self._conditions):
            differences.append(_difference("conditions", about["conditions"], self._conditions))
        return "; ".join(differences)

    def restore(self, state: State, same_session: bool) -> None:
        """Start from a saved model, or refuse it."""
        if misfit := self.misfit(state):
            raise UserError(
                f"The model does not fit: {misfit}. "
                "Use the stream and config that it was made with, or calibrate anew."
            )
        self.learner.restore(state, from_array(state["about"])["conditions"], same_session)
        if calibration := self.learner.calibration(0):
            self.intake.watch.install(calibration)


def _difference(key: str, saved: Any, now: Any) -> str:
    if key != "channels":
        return f"{key} is {saved!r} in the model and {now!r} here"
    gone, new = [c for c in saved if c not in now], [c for c in now if c not in saved]
    if not gone and not new:
        return "the channels are in another order"
    return (
        f"the model has {len(saved)} channels and the signal {len(now)} "
        f"(missing here: {listing(gone)}; new here: {listing(new)})"
    )


class Engine:
    """Turns samples and markers into messages, with no I/O. Chunk size does not change them.

    >>> engine = Engine(config, channels=["Cz", "Pz"], rate=250)  # doctest: +SKIP
    >>> messages = engine.push_marker("target", 12.30)  # doctest: +SKIP
    >>> messages += engine.push_samples(samples, stamps)  # doctest: +SKIP
    >>> messages += engine.finish()  # doctest: +SKIP
    """

    def __init__(
        self, config: Config | dict[str, Any], channels: Sequence[str], rate: float, unit: str = ""
    ) -> None:
        self._halves = Halves(parse_config(config), channels, rate, unit)

    def push_samples(self, samples: ArrayLike, stamps: ArrayLike) -> list[Message]:
        """Take samples, (time, channels), and one stamp in seconds for each."""
        events = self._halves.intake.push_samples(np.asarray(samples), np.asarray(stamps))
        return self._halves.drive(events)

    def push_marker(self, label: object, time: float) -> list[Message]:
        """Take a marker, before its samples or up to 40 s after them."""
        return self._halves.drive(self._halves.intake.push_marker(label, time))

    def finish(self) -> list[Message]:
        """End the session: settle the markers still waiting, and give the last verdicts."""
        messages = self._halves.drive(
            self._halves.intake.interrupt("the signal ended in the window")
        )
        return [*messages, *self._halves.learner.conclude()]
