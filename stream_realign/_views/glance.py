"""The top of the monitor: how the session stands, and what to do next."""

import math
from statistics import median

from stream_realign._views import findings, markup
from stream_realign._views.session_view import ConditionView, SessionView
from stream_realign._views.summary import some
from stream_realign._views.text import Tone, counted, duration
from stream_realign.messages import Network, Status

_NAMED = 40  # electrodes; of more, only the bad ones are named
_LATEST = 3  # scores or detections
_NO_RESPONSE_YET = 40  # trials
_FEWEST_FOR_ONSETS = 30  # trials, before which a weaker channel may not have shown yet
_SURE_ONSET = 0.05  # seconds: the width of the usual channel's interval
_LOW_DISK = 1800.0  # seconds
_LONG_AGO = 30.0  # seconds since the last marker
_Tile = tuple[Tone, str, str]  # with a few words, and a line below them


def at_a_glance(view: SessionView, silent_for: float | None) -> str:
    """`silent_for` is given if the service has stopped answering."""
    tone, step = next_step(view, silent_for)
    parts = [markup.box(tone, "Next", step, large=True)]
    if status := view.status:
        tiles = {
            "Signal": _signal(status, silent_for),
            "Last marker": _marker(status, silent_for or 0.0),
            "Recording": _recording(status, silent_for),
            "Calibration": _calibration(view, status),
        }
        if view.scores:
            tiles["Scores"] = _scores(view)
        if view.detections or "detections" in status.counts:
            tiles["Detections"] = _detections(view, status)
        parts.append(markup.tiles(tiles))
        parts.append(_electrodes(status))
    return "".join(parts)


def next_step(view: SessionView, silent_for: float | None = None) -> tuple[Tone, str]:
    status = view.status
    if not status:
        return "open", "Start the service, with `stream-realign run`."
    if status.state == "stopped":
        return "note", "The session has ended." + " Its folder has the report." * status.recording
    if silent_for is not None:
        return "bad", "The service does not answer. If it has crashed, start it with `--resume`."
    if status.state != "running":
        is_silent = status.state == "stalled" and not _lacks(status, "markers")
        if is_silent or _lacks(status, "signal"):
            return "bad", "No signal is coming. Check the amplifier and its LSL app."
        if any(warning.startswith("waiting for a template") for warning in status.warnings):
            return "open", "The detector has no template yet. Calibrate, or give it a model."
        return "open", "No marker stream is connected. Start the stimulus program."
    if status.catching_up is not None:
        return "note", f"Go on. The new settings have caught up with {status.catching_up:.0%}."
    tone, step = _while_running(view, status)
    if bad := status.bad_channels:
        check = f"Check the electrode{'s' * (len(bad) > 1)} {some(list(bad))}."
        return "bad" if tone == "bad" else "open", f"{check} {step}"
    return tone, step


def _while_running(view: SessionView, status: Status) -> tuple[Tone, str]:
    if status.paused:
        return "open", "Trials do not count. Press Unpause when the task goes on."
    if not view.conditions and status.counts.get("unmatched"):
        return "bad", "No marker fits a condition. Compare the last marker with the config."
    conditions = _timed(view)
    if not conditions:
        return "open", "Begin the task."
    for each in conditions:
        if findings.mostly_rejected(each):
            return "bad", f"Most trials of {each.name} are rejected. Open the explanations for why."
    if status.frozen:
        is_early = any(w.startswith("learning is frozen before") for w in status.warnings)
        if is_early or any(not (each.learned or each.network) for each in conditions):
            return "bad", "Nothing is calibrated yet. Press Unfreeze."
        if any("no longer fits" in warning for warning in status.warnings):
            return "bad", "The calibration no longer fits. Press Unfreeze."
        return "good", "The calibration is in use. Stop the service with Ctrl-C when you are done."
    if _is_calibrated(view):
        return "good", "There are enough trials. Press Freeze, and then Save."
    if all(_shows_nothing(each) for each in conditions):
        return "bad", "No response is found. Check the markers, the window and the task."
    return "open", "Go on with the task: the calibration needs more trials."


def _timed(view: SessionView) -> list[ConditionView]:
    return [each for each in view.conditions.values() if not each.quality or each.quality.timed]


def _shows_nothing(view: ConditionView) -> bool:
    has_onsets = view.network and view.network.channels
    return view.counts.total() >= _NO_RESPONSE_YET and not (view.responds or has_onsets)


def _is_calibrated(view: SessionView) -> bool:
    if (classified := view.classified) and classified.quality:
        return bool(classified.quality.auc_settled)
    responding = [each for each in _timed(view) if each.responds]
    if responding:
        return all(findings.trials_needed(each) == 0 for each in responding)
    if any(each.quality for each in view.conditions.values()):
        return False
    networks = [each.network for each in view.conditions.values() if each.network]
    responding_networks = [each for each in networks if each.channels]
    return bool(responding_networks) and all(map(_has_sure_onsets, responding_networks))


def _has_sure_onsets(network: Network) -> bool:
    intervals = [each.mean_onset_interval or (0, math.inf) for each in network.channels.values()]
    width = median(high - low for low, high in intervals)
    return network.trials >= _FEWEST_FOR_ONSETS and width <= _SURE_ONSET


def _lacks(status: Status, role: str) -> bool:
    stream = status.streams.get(role)
    return not stream.get("connected", True) if stream else role == "signal"


def _signal(status: Status, silent_for: float | None) -> _Tile:
    stream = status.streams.get("signal", {})
    about = f"{stream['name']}, {status.rate or stream['rate']:.0f} Hz" if stream else ""
    about += f", {counted(gaps, 'gap')}" if (gaps := status.counts.get("gaps")) else ""
    if silent_for is not None:
        return "bad", "Service not answering", f"for {silent_for:.0f} s"
    tones: dict[str, Tone] = {"running": "good", "stalled": "bad", "stopped": "note"}
    return tones.get(status.state, "open"), status.state.capitalize(), about


def _marker(status: Status, silent_for: float) -> _Tile:
    if status.last_marker is None:
        return "open", "None yet", status.streams.get("markers", {}).get("name", "")
    age = (status.since_marker or 0.0) + silent_for
    about = f"{age:.0f} s ago" + (f", in {status.block}" if status.block is not None else "")
    return "good" if age < _LONG_AGO else "open", status.last_marker, about


def _recording(status: Status, silent_for: float | None) -> _Tile:
    if status.state == "stopped" and status.recording:
        return "note", "Saved", ""
    if not status.recording or silent_for is not None:
        return "open", "Off" if silent_for is None else "Not known", ""
    if any(warning.startswith("cannot write") for warning in status.warnings):
        return "bad", "Cannot write", "free some space"
    if status.disk_lasts is None:
        return "good", "On", ""
    tone: Tone = "good" if status.disk_lasts > _LOW_DISK else "bad"
    return tone, "On", f"disk for {duration(status.disk_lasts)}"


def _calibration(view: SessionView, status: Status) -> _Tile:
    state = "Frozen" if status.frozen else "Learning"
    state += ", paused" * status.paused
    conditions = _timed(view)
    if not conditions:
        return "open", state, "no trials"
    least = min(conditions, key=lambda each: (not each.responds, each.learned))
    about = counted(least.learned or least.counts.total(), "trial")
    if (classified := view.classified) and classified.quality:
        about += f", AUC {classified.quality.auc:.2f}"
    elif least.responds and (needed := findings.trials_needed(least)):
        about = f"{least.learned} of about {needed} trials"
    about += f", {counted(status.settings - 1, 'change')} of settings" * (status.settings > 1)
    return "good" if _is_calibrated(view) else "open", state, about


def _scores(view: SessionView) -> _Tile:
    lines = [
        f"{each.marker}: "
        + ("calibrating" if (ratio := each.log_likelihood_ratio) is None else f"{ratio:+.1f}")
        for each in list(view.scores)[: -_LATEST - 1 : -1]
    ]
    return "note", lines[0], "; ".join(lines[1:])


def _detections(view: SessionView, status: Status) -> _Tile:
    if not view.detections:
        return "note", "None yet", ""
    last = view.detections[-1]
    count = max(status.counts.get("detections", 0), len(view.detections))
    return "note", f"{count} so far", f"the last: {last.condition}, score {last.score:.1f}"


def _electrodes(status: Status) -> str:
    bad = status.bad_channels
    good = [name for name in status.channels if name not in bad]
    chips: list[tuple[Tone | None, str, str]] = [("bad", name, why) for name, why in bad.items()]
    chips += [("good", name if len(good) <= _NAMED else "", name) for name in good]
    unused = [(name, why) for name, why in status.left_out.items() if name not in bad]
    chips += [(None, name, why.replace("`", "")) for name, why in unused[:_NAMED]]
    return markup.chips(chips)
