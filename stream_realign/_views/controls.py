"""The monitor's buttons. What they show comes from the service, so every page shows the same."""

from collections.abc import Callable
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import Button, NumericInput, Select

from stream_realign._adapters.zeromq.controller import Controller
from stream_realign._errors import UserError
from stream_realign._views import markup
from stream_realign._views.feed import Feed
from stream_realign._views.plotting import label

_DONE = {
    "freeze": "Learning is frozen.",
    "unfreeze": "Learning goes on.",
    "pause": "Paused: trials are scored, but neither learned nor counted.",
    "unpause": "Trials count again.",
    "reset": "What was learned is forgotten.",
}
_LATEST = 30.0  # seconds: a larger time was meant as milliseconds
_ACCEPTED = "The whole session is analysed again with that."


def _button(words: str, pressed: Callable[[], None], **options: Any) -> Any:
    button = Button(label=words, min_width=90, align="end", **options)
    button.on_click(pressed)
    return button


class Controls:
    """One page's. `update` shows how the service stands."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._freeze = _button("Freeze", lambda: self._give(self._freeze.label.lower()))
        self._pause = _button("Pause", lambda: self._give(self._pause.label.lower()))
        self._save = _button("Save", lambda: feed.command(self._save_model))
        self._reset = _button("Reset", lambda: self._ask_first(True))
        question = markup.paragraph("Forget what was learned? The recording keeps every trial.")
        self._question = row(
            markup.block(text=question, sizing_mode="fixed"),
            _button("Yes, reset", self._really_reset, button_type="danger"),
            _button("Cancel", lambda: self._ask_first(False)),
            visible=False,
        )

        self._asked_in: str | None = None  # the run that the question is about

        self._component = Select(title="Component", width=110)
        self._component.on_change("value", lambda attr, old, new: self._show_window())
        self._start = NumericInput(title="Window from (s)", mode="float", width=105)
        self._end = NumericInput(title="Window to (s)", mode="float", width=105)
        self._change = _button("Change window", self._change_window)
        self._channel = Select(title="Electrode", width=120)
        self._channel.on_change("value", lambda attr, old, new: self.update())
        self._leave_out = _button("Leave out", self._change_channel)
        self._window = row(
            self._component, self._start, self._end, self._change, margin=(0, 0, 0, 24)
        )
        self._shown: object = None  # the run and the windows that the inputs were filled from

        self._outcome = markup.block()
        commands = self._freeze, self._pause, self._save, self._reset
        channel = row(self._channel, self._leave_out, margin=(0, 0, 0, 24))
        self.layout = column(
            row(*commands, self._window, channel),
            self._question,
            self._outcome,
            sizing_mode="stretch_width",
        )

    def update(self) -> None:
        feed = self._feed
        status = feed.view.status
        is_live = bool(status and status.control and status.state != "stopped")
        is_live &= feed.silent_for is None
        for button in (self._freeze, self._pause, self._save, self._reset):
            button.disabled = not is_live
        for button in (self._change, self._leave_out):
            button.disabled = not (is_live and feed.config and status and status.recording)
        if not is_live or self._asked_in != feed.run:
            self._question.visible = False
        self._freeze.label = "Unfreeze" if status and status.frozen else "Freeze"
        self._pause.label = "Unpause" if status and status.paused else "Pause"
        self._outcome.text = f"<p>{markup.headline(*feed.outcome)}</p>" if feed.outcome else ""
        self._outcome.visible = bool(feed.outcome)

        windows = _windows(feed.config or {})
        self._window.visible = bool(windows)
        if (feed.run, windows) != self._shown:  # or it would undo what is being typed
            self._shown = feed.run, windows
            _offer(self._component, list(windows))
            self._component.visible = len(windows) > 1
            self._show_window()
        names = sorted([*status.channels, *status.left_out], key=_natural) if status else []
        _offer(self._channel, names)
        is_out = self._channel.value in _excluded(feed.config or {})
        self._leave_out.label = "Take back" if is_out else "Leave out"

    def _give(self, verb: str) -> None:
        def give(service: Controller) -> str:
            getattr(service, verb)()
            return _DONE[verb]

        self._feed.command(give)

    def _ask_first(self, asking: bool) -> None:
        self._question.visible = asking
        self._asked_in = self._feed.run

    def _really_reset(self) -> None:
        if self._question.visible and self._asked_in == self._feed.run:
            self._ask_first(False)
            self._give("reset")

    def _show_window(self) -> None:
        if window := _windows(self._feed.config or {}).get(self._component.value):
            self._start.value, self._end.value = window

    def _change_window(self) -> None:
        name = self._component.value
        window = [self._start.value, self._end.value]

        def change(config: dict[str, Any]) -> str:
            if None in window or max(map(abs, window)) > _LATEST:
                raise UserError("The window needs two times, in seconds.")
            if "align" in config:
                config["align"]["components"][name]["window"] = window
            else:
                config["onsets"]["task"] = window
            return f"The window is {window[0]:g} to {window[1]:g} s."

        self._configure(change)
        self._show_window()  # the one in use, until the service has taken the new one

    def _change_channel(self) -> None:
        name = self._channel.value
        takes_back = self._leave_out.label == "Take back"

        def change(config: dict[str, Any]) -> str:
            others = [each for each in _excluded(config) if each != name]
            config["signal"]["exclude"] = others if takes_back else [*others, name]
            return f"{name} is {'analysed again' if takes_back else 'left out'}."

        self._configure(change)

    def _configure(self, change: Callable[[dict[str, Any]], str]) -> None:
        def give(service: Controller) -> str:
            config = service.config()
            done = change(config)
            service.configure(config)
            return f"{done} {_ACCEPTED}"

        self._feed.command(give)

    def _save_model(self, service: Controller) -> str:
        conditions = self._feed.view.conditions.values()
        is_empty = not any(each.learned or each.network for each in conditions)
        return f"Saved {service.save()}" + ", but nothing is calibrated in it" * is_empty


def _windows(config: dict[str, Any]) -> dict[str, list[float]]:
    if "align" in config:
        return {name: each["window"] for name, each in config["align"]["components"].items()}
    return {"task": config["onsets"]["task"]} if "onsets" in config else {}


def _excluded(config: dict[str, Any]) -> list[str | int]:
    return list(config.get("signal", {}).get("exclude", []))


def _offer(chooser: Any, names: list[str]) -> None:
    chooser.options = [(name, label(name)) for name in names]
    if chooser.value not in names:
        chooser.value = next(iter(names), "")


def _natural(name: str) -> tuple[str, int, str]:
    return name.rstrip("0123456789").casefold(), len(name), name
