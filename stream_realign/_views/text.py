"""Messages in words, for the pages and the terminal alike. Nothing here is escaped."""

from typing import Literal

from stream_realign._channels import unit_name
from stream_realign._views.session_view import ConditionView
from stream_realign.messages import (
    ComponentEstimate,
    Contrast,
    Detection,
    Early,
    Message,
    Network,
    Onset,
    Quality,
    Score,
    Status,
    Template,
    Trial,
)

Tone = Literal["good", "bad", "open", "note"]
_FINE = 0.1  # seconds
_SHOWN_UNITS = {
    "uV": (1.0, "µV"),
    "V": (1e6, "µV"),
    "volts": (1e6, "µV"),
    "T": (1e15, "fT"),
    "T/m": (1e13, "fT/cm"),
    "V/m²": (1e3, "mV/m²"),
}


def ms(seconds: float | None, fine: bool = False) -> str:
    """A `fine` time has a decimal, as a muscle's response needs."""
    return "n/a" if seconds is None else f"{1000 * seconds:z.{int(fine)}f} ms"


def duration(seconds: float) -> str:
    for length, name in ((86400, "days"), (3600, "hours")):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {name}"
    return f"{seconds // 60:.0f} min"


def p_value(p: float | None) -> str:
    return "p not yet known" if p is None else "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def ms_range(interval: tuple[float, float], fine: bool = False) -> str:
    return f"{ms(interval[0], fine).removesuffix(' ms')} to {ms(interval[1], fine)}"


def with_interval(
    seconds: float | None, interval: tuple[float, float] | None, fine: bool = False
) -> str:
    return ms(seconds, fine) + (f" ({ms_range(interval, fine)})" if interval else "")


def is_fine(template: Template | None, component: str) -> bool:
    """Return whether a component's window is so short that its times need a decimal."""
    low, high = template.windows.get(component, (0, 1)) if template else (0, 1)
    return high - low < _FINE


def shown_unit(unit: str) -> tuple[float, str]:
    """Return the factor and the name of the unit in which people read a signal."""
    return _SHOWN_UNITS.get(unit_name(unit), (1.0, unit))


def size(value: float, unit: str) -> str:
    factor, name = shown_unit(unit)
    return f"{float(f'{factor * value:.3g}'):g} {name}".strip()


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def tally(view: ConditionView) -> str:
    parts = [f"{view.counts[s]} {s}" for s in ("ok", "calibrating", "rejected") if view.counts[s]]
    total = counted(view.counts.total(), "trial")
    paused = f", and {view.uncounted} in a pause" * bool(view.uncounted)
    paused += " since the reset" * view.was_reset
    return (f"{total} ({', '.join(parts)})" if parts else "no trials") + paused


def health(status: Status) -> str:
    """Return the service's state in one line."""
    parts = [status.state + ", learning frozen" * status.frozen + ", paused" * status.paused]
    parts += [f"block {status.block}"] if status.block is not None else []
    if status.catching_up is not None:
        parts.append(f"new settings {status.catching_up:.0%} caught up")
    parts += [f"settings {status.settings}"] if status.settings > 1 else []
    parts += [f"{role} {stream['name']}" for role, stream in status.streams.items()]
    parts += [f"{status.rate:.2f} Hz"] if status.rate else []
    if status.state == "running" and status.lag is not None:
        parts.append(f"lag {ms(status.lag)}" if status.lag > -0.5 else "faster than real time")
    for count, words in (("gaps", "gaps"), ("unmatched", "other markers")):
        parts += [f"{words}: {status.counts[count]}"] if status.counts.get(count) else []
    if status.disk_lasts is not None:
        parts.append(f"{'recording, ' * status.recording}disk for {duration(status.disk_lasts)}")
    return " | ".join(parts)


def line(message: Message) -> str:
    """Return any message as one line that starts with its topic."""
    match message:
        case Trial():
            parts = [f"{message.trial} {message.condition} {message.status}", message.reason]
            parts.append(None if message.counted else "not counted")
            parts += _estimates(message.components)
            parts.append(f"{len(message.onsets)} onsets" if message.onsets else None)
            text = ", ".join(filter(None, parts))
        case Early():
            start = f"{message.trial} {message.condition} after {ms(message.elapsed)}"
            text = ", ".join([start, *_estimates(message.components)])
        case Score():
            ratio, text = message.log_likelihood_ratio, f"{message.marker} at {message.time:.3f} s"
            text += f" ({message.condition or 'class unknown'}), "
            text += "calibrating" if ratio is None else f"log likelihood ratio {ratio:+.2f}"
            text += "" if message.latency is None else f", latency {ms(message.latency)}"
        case Contrast():
            (first, second), counts = message.conditions, message.trials
            text = f"{second} - {first}, {message.component} "
            text += _with_interval(message.difference, message.interval)
            text += f", {p_value(message.p_value)}, {counts[1]} and {counts[0]} trials"
        case Status():
            text = "; ".join([health(message), *message.warnings])
        case Quality():
            dtav = "n/a" if message.dtav is None else f"{message.dtav:.3g}"
            text = f"{message.condition} {message.verdict}, dTAV {dtav}, {p_value(message.p_value)}"
            if message.response != "calibrating":
                text += f", response {message.response}"
            for name, peak in message.peak.items():
                text += f", {name} {ms(peak)}, jitter SD {ms(message.jitter.get(name))}"
            text += "" if message.auc is None else f", AUC {message.auc:.2f}"
        case Template():
            text = f"{message.condition} version {message.version}, {message.trials} learned"
        case Network():
            text = f"{message.condition}: {', '.join(message.channels) or 'no channel'}"
        case Onset():
            after = f", {ms(message.latency)} after marker {message.trial}" if message.trial else ""
            text = f"{message.channel} at {message.time:.3f} s, z {message.z:.1f}{after}"
        case Detection():
            text = f"{message.condition} at {message.time:.3f} s, score {message.score:.1f}"
        case _:
            text = str(message.seq)
    return f"{message.topic} {text}"


def _estimates(components: dict[str, ComponentEstimate]) -> list[str]:
    known = {name: e for name, e in components.items() if e.latency is not None}
    return [f"{name} {_with_interval(e.latency, e.interval)}" for name, e in known.items()]


def _with_interval(seconds: float | None, interval: tuple[float, float] | None) -> str:
    return ms(seconds) + (f" [{', '.join(map(ms, interval))}]" if interval else "")
