"""The fields of `status` that the engine knows."""

from typing import Any

from stream_realign._engine.acquisition.channels import describe_left_out
from stream_realign._engine.acquisition.epocher import Epocher
from stream_realign._engine.acquisition.markers import Conditions
from stream_realign._engine.trial_processor import TrialProcessor
from stream_realign._validation import listing
from stream_realign.config import Config

_RATE_TOLERANCE = 0.02
_PATIENCE = 5  # unmatched markers before a condition with none of its own is reported


def status_fields(config: Config, epocher: Epocher, processor: TrialProcessor) -> dict[str, Any]:
    """Return the measured rate, the counts, the unmatched markers and the warnings."""
    clock, nominal = epocher.front.clock, epocher.rate
    unmatched, matched = dict(epocher.unmatched), dict(epocher.matched)
    warnings = [epocher.stamps.problem or epocher.stamps.mismatch]
    if clock.count > 5 * nominal and abs(clock.rate / nominal - 1) > _RATE_TOLERANCE:
        warnings.append(
            f"the signal comes at {clock.rate:.1f} Hz, not the {nominal:g} Hz it declares"
        )
    left_out = epocher.selection.left_out
    warnings.append(describe_left_out(left_out))
    if not epocher.selection.brain:
        warnings.append(
            f"the signal has no brain channel, so these are analysed: {listing(epocher.channels)}"
        )
    warnings += processor.warnings
    if processor.dead:
        warnings.append(
            f"flat or NaN in the last trial, and not relied on: {listing(processor.dead)}"
        )
    if sum(unmatched.values()) >= (_PATIENCE if matched else 1):
        silent = {name: labels for name, labels in config.conditions.items() if name not in matched}
        warnings.append(Conditions(silent).describe_unmatched(unmatched))
    counts = {"samples": clock.count, "trials": epocher.trials, "pending": len(epocher.pending())}
    counts |= {status: processor.counts[status] for status in ("ok", "calibrating", "rejected")}
    return {
        "rate": clock.rate if clock.count > nominal else None,
        "counts": counts | {"unmatched": sum(unmatched.values()), "gaps": clock.gaps},
        "unmatched": unmatched,
        "channels": epocher.channels,
        "left_out": left_out,
        "warnings": [warning for warning in warnings if warning],
    }
