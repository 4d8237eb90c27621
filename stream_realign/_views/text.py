"""Messages in words, for the pages and the terminal alike. Nothing here is escaped."""

import math
from dataclasses import dataclass
from typing import Literal

from stream_realign._views.session_view import ConditionView
from stream_realign.messages import (
    Detection,
    Message,
    Network,
    Onset,
    Quality,
    Status,
    Template,
    Trial,
)

_ENOUGH = 0.1  # the share of a template's power that may be noise


@dataclass(frozen=True)
class Finding:
    """A verdict: a few words, and then what they mean."""

    tone: Literal["good", "bad", "open"]
    headline: str
    detail: str


def ms(seconds: float | None) -> str:
    return "n/a" if seconds is None else f"{1000 * seconds:.0f} ms"


def p_value(p: float | None) -> str:
    return "p not yet known" if p is None else "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def findings(view: ConditionView) -> list[Finding]:
    """Answer "is it working, and have I enough trials?" for one condition."""
    found = [_alignment(view.quality, view.template)] if view.quality else []
    if view.network:
        count = len(view.network.channels)
        if count:
            detail = (
                f"Broadband activity follows the marker on them, over {view.network.trials} trials."
            )
            found.append(
                Finding("good", f"{count} task-related channel{'s' * (count > 1)}", detail)
            )
        else:
            detail = "No channel's broadband activity can be told from its baseline."
            found.append(Finding("bad", "No task-related channel: only noise so far", detail))
    if not found and view.counts["rejected"] == view.counts.total() and view.trials:
        return [
            Finding("bad", "Every trial was rejected", f"The last one: {view.trials[-1].reason}.")
        ]
    return found or [Finding("open", "Calibrating", "Too few trials to say anything yet.")]


def _alignment(quality: Quality, template: Template | None) -> Finding:
    if quality.verdict == "calibrating":
        return Finding(
            "open", "Calibrating", f"{quality.trials} trials so far: too few for a verdict."
        )
    test = f"{p_value(quality.p_value)} at {quality.tested_at} trials"
    if quality.verdict == "no_gain":
        return Finding(
            "bad",
            "No gain: these latencies cannot be told from noise",
            f"Realigning does no better than it does on noise ({test}). Either there is only "
            "noise, or the response is too weak or too steady to realign. Use the plain average.",
        )
    jitter = ", ".join(f"{name} {ms(sd)}" for name, sd in quality.jitter_sd.items())
    detail = f"Realigning beats its null ({test}). Jitter SD: {jitter}."
    return Finding("good", "Aligned", f"{detail} {_enough(quality, template)}".strip())


def _enough(quality: Quality, template: Template | None) -> str:
    if not template or "traces" not in template.arrays or not quality.tav_after:
        return ""
    power = float((template.arrays["realigned"].astype(float) ** 2).sum())
    assert template.rate
    power /= sum((high - low) * template.rate + 1 for low, high in template.windows.values())
    count = len(template.arrays["traces"])
    share = min(quality.tav_after / count / max(power, 1e-300), 0.9)
    if share <= _ENOUGH:
        return f"Enough trials: noise is about {max(share, 0.01):.0%} of the template's power."
    needed = math.ceil(count * share / (1 - share) * (1 - _ENOUGH) / _ENOUGH / 10) * 10
    return (
        f"Noise is about {share:.0%} of the template's power; "
        f"some {needed} trials would make it {_ENOUGH:.0%}."
    )


def tally(view: ConditionView) -> str:
    parts = [f"{view.counts[s]} {s}" for s in ("ok", "calibrating", "rejected") if view.counts[s]]
    return f"{view.counts.total()} trials ({', '.join(parts)})" if parts else "no trials"


def health(status: Status) -> str:
    """Return the service's state in one line."""
    parts = [status.state + (", learning frozen" if status.frozen else "")]
    parts += [f"{role} {stream['name']}" for role, stream in status.streams.items()]
    parts += [f"{status.rate:.2f} Hz"] if status.rate else []
    if status.state == "running" and status.lag is not None:
        parts.append(f"lag {ms(status.lag)}" if status.lag > -0.5 else "faster than real time")
    for count, words in (("gaps", "gaps"), ("unmatched", "other markers")):
        parts += [f"{words}: {status.counts[count]}"] if status.counts.get(count) else []
    return " | ".join(parts)


def line(message: Message) -> str:
    """Return any message as one line that starts with its topic."""
    match message:
        case Trial():
            parts = [f"{message.trial} {message.condition} {message.status}", message.reason]
            for name, estimate in message.components.items():
                if estimate.latency is not None:
                    ends = ", ".join(map(ms, estimate.interval or ()))
                    parts.append(f"{name} {ms(estimate.latency)}" + (ends and f" [{ends}]"))
            parts.append(f"{len(message.onsets)} onsets" if message.onsets else None)
            text = ", ".join(filter(None, parts))
        case Status():
            text = "; ".join([health(message), *message.warnings])
        case Quality():
            dtav = "n/a" if message.dtav is None else f"{message.dtav:.3g}"
            text = f"{message.condition} {message.verdict}, dTAV {dtav}, {p_value(message.p_value)}"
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
