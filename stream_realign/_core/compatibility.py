"""Whether a saved model suits the present signal and config."""

from typing import Any

import msgspec
import numpy as np

from stream_realign._channels import places_by_name, unit_name
from stream_realign._errors import UserError
from stream_realign._validation import convert, listing
from stream_realign.config import Align, Config
from stream_realign.config._align import sharing
from stream_realign.estimators import _registry as registry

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


def with_free_settings(used: Config, asked: Config) -> Config:
    """Return the `used` settings, with those of the `asked` ones on which no earlier trial depends.

    The streams' names are among them, since the session can only go on with the streams there are.
    """
    replace = msgspec.structs.replace
    names = "name", "type", "source_id"
    keys = [*_FREE, *(f"{stream}.{name}" for stream in ("signal", "markers") for name in names)]
    config = replace(used, publish=asked.publish, detect=asked.detect if used.align else None)
    for section, _, name in (key.partition(".") for key in keys):
        own, other = getattr(config, section), getattr(asked, section)
        if own and other:
            config = replace(config, **{section: replace(own, **{name: getattr(other, name)})})
    return config


def differences(saved: dict[str, Any], present: dict[str, Any]) -> str:
    """Name every difference that keeps a saved model from being used; empty if there is none."""
    found = []
    for key, then in _with_options_read(saved["fit"]).items():
        now = present["fit"].get(key, then)
        if then != now and (key != "unit" or (then and now)):
            found.append(_difference(key, then, now))
    if not set(saved["conditions"]) & set(present["conditions"]):
        found.append(_difference("conditions", saved["conditions"], present["conditions"]))
    return "; ".join(found)


def config_of(about: dict[str, Any]) -> dict[str, Any]:
    """Return a config with which a saved model's latencies and classifier can be loaded."""
    fit = about["fit"]
    align = {key[6:]: value for key, value in fit.items() if key.startswith("align.")}
    align["contrasts"] = [[group[0], other] for group in align["contrasts"] for other in group[1:]]
    config = {"conditions": {name: [str(i)] for i, name in enumerate(about["conditions"])}}
    sections: dict[str, Any] = {"align": align, "signal": {"channels": fit["channels"]}}
    if align["feature"] == "envelope" and fit["onsets"]:  # the envelope's settings
        sections["onsets"] = {
            key[7:]: value for key, value in fit.items() if key.startswith("onsets.")
        }
    if "classify" in fit:
        sections["classify"] = dict(zip(("target", "other"), fit["classify"], strict=True))
    return config | sections


def why_no_prior(saved: dict[str, Any], present: dict[str, Any], misfit: str) -> str:
    """Say why a model with this `misfit` cannot even serve as a prior; empty if it can."""
    then, now = saved["fit"], present["fit"]
    if not (then["align"] and now["align"]):
        return f"{misfit}, and only latencies and classifiers carry over to another setup"
    if then["align.feature"] != now["align.feature"]:
        return _difference("align.feature", then["align.feature"], now["align.feature"])
    if not set(saved["conditions"]) & set(present["conditions"]):
        return _difference("conditions", saved["conditions"], present["conditions"])
    if (places_by_name(now["channels"], then["channels"]) < 0).all():
        ours, theirs = listing(then["channels"]), listing(now["channels"])
        return f"it has the channels {ours}, and the signal none of those, but {theirs}"
    if "classify" in then and then["classify"] != now.get("classify", then["classify"]):
        return _difference("classify", then["classify"], now["classify"])
    return ""


def prior_notes(saved: dict[str, Any], present: dict[str, Any], misfit: str) -> list[str]:
    """Return what a user should know of a model that serves as a prior."""
    then, now = saved["fit"]["channels"], present["fit"]["channels"]
    notes = [f"the model is only a starting point, since {misfit}"] if misfit else []
    if not misfit and (lacking := np.array(then)[places_by_name(then, now) < 0].tolist()):
        notes.append(
            f"the signal lacks the pool's channels {listing(lacking)}, which are predicted"
        )
    return notes + ["onsets take nothing from it"] * bool(present["fit"]["onsets"])


def _with_options_read(fit: dict[str, Any]) -> dict[str, Any]:
    """A model of 0.2.0 or earlier holds its method's options as they were typed."""
    if not fit["align"]:
        return fit
    section = {key: fit[f"align.{key}"] for key in ("components", "method", "options", "tune")}
    try:
        align = registry.with_options_read(convert(section, Align))
    except UserError:  # the method is another package's, and has changed or is not installed
        return fit
    read = {"align.options": align.options, "align.tune": align.tune}
    return fit | msgspec.json.decode(msgspec.json.encode(read))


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
