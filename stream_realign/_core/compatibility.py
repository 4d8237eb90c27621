"""Whether a saved model suits the present signal and config."""

from typing import Any

import msgspec

from stream_realign._channels import unit_name
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.config._align import sharing

# These may change without harm to what was learned.
_FREE = (
    "align.ongoing",
    "align.calibration",
    "align.early",
    "onsets.false_alarms",
    "onsets.refractory",
    "onsets.phase_band",
)


def describe(config: Config, channels: list[str], rate: float, unit: str) -> dict[str, Any]:
    """Return what a model depends on, as it is saved beside the model."""
    fit = {"channels": channels, "rate": rate, "unit": unit_name(unit)}
    for name in ("align", "onsets"):
        section = msgspec.json.decode(msgspec.json.encode(getattr(config, name))) or {}
        fit |= {name: bool(section)} | {f"{name}.{k}": v for k, v in section.items()}
    if config.align:
        groups = sharing(config.align.contrasts, list(config.conditions))
        fit["align.contrasts"] = sorted(group for group in groups if len(group) > 1)
    if config.classify:
        fit["classify"] = [config.classify.target, config.classify.other]
    fit = {key: value for key, value in fit.items() if key not in _FREE}
    return {"fit": fit, "conditions": list(config.conditions)}


def differences(saved: dict[str, Any], present: dict[str, Any]) -> str:
    """Name every difference that keeps a saved model from being used; empty if there is none."""
    found = []
    for key, then in saved["fit"].items():
        now = present["fit"].get(key, then)
        if then != now and (key != "unit" or (then and now)):
            found.append(_difference(key, then, now))
    if not set(saved["conditions"]) & set(present["conditions"]):
        found.append(_difference("conditions", saved["conditions"], present["conditions"]))
    return "; ".join(found)


def _difference(key: str, saved: Any, now: Any) -> str:
    if key == "classify":
        wanted = "{!r} from {!r}, and this config asks for {!r} from {!r}".format(*saved, *now)
        return f"its classifier tells {wanted}"
    if key != "channels":
        return f"{key} is {saved!r} in the model and {now!r} here"
    gone, new = [c for c in saved if c not in now], [c for c in now if c not in saved]
    if not gone and not new:
        return "the channels are in another order"
    return (
        f"the model has {len(saved)} channels and the signal {len(now)} "
        f"(missing here: {listing(gone)}; new here: {listing(new)})"
    )
