"""The fields of `status` that the engine knows."""

from typing import Any

from stream_realign._acquisition.channels.selection import describe_left_out
from stream_realign._acquisition.markers import Conditions
from stream_realign._core.analyses import Analyses
from stream_realign._core.intake import Intake
from stream_realign._validation import listing
from stream_realign.config import Config

_RATE_TOLERANCE = 0.02
_LATE = 5.0  # seconds of late stamps before they are reported
_PATIENCE = 5  # unmatched markers before a condition with none of its own is reported


def status_fields(
    config: Config, intake: Intake, analyses: Analyses, notes: list[str]
) -> dict[str, Any]:
    """Return the measured rate, the counts, the unmatched markers and the warnings."""
    clock, nominal = intake.front.clock, intake.rate
    unmatched, matched = dict(intake.unmatched), dict(intake.matched)
    warnings = [intake.epocher.stamps.problem or intake.epocher.stamps.mismatch]
    if clock.count > 5 * nominal and abs(clock.rate / nominal - 1) > _RATE_TOLERANCE:
        warnings.append(
            f"the signal comes at {clock.rate:.1f} Hz, not the {nominal:g} Hz it declares"
        )
    if clock.running and clock.late_for > _LATE:
        warnings.append(
            f"the signal's stamps have been late for {clock.late_for:.0f} s, as on a congested "
            "link. Its samples are timed by counting, which is wrong if any were lost"
        )
    for_now, strange = intake.monitor.left_out(), intake.monitor.no_electrodes()
    left_out = intake.selection.left_out | for_now
    warnings.append(describe_left_out(intake.selection.left_out | strange))
    warnings.append(intake.monitor.describe_spells())
    if not intake.selection.brain:
        warnings.append(
            f"the signal has no brain channel, so these are analysed: {listing(intake.channels)}"
        )
    warnings += notes + [each for stage in analyses.stages.values() for each in stage.warnings()]
    if dead := [name for name in analyses.dead if name not in for_now]:
        warnings.append(f"flat or NaN in the last trial, and not relied on: {listing(dead)}")
        if len(dead) + len(for_now) < len(intake.channels):
            left_out |= dict.fromkeys(dead, "it was flat or NaN in the last trial")
    if sum(unmatched.values()) >= (_PATIENCE if matched else 1):
        silent = {name: labels for name, labels in config.conditions.items() if name not in matched}
        warnings.append(Conditions(silent).describe_unmatched(unmatched))
    counts = {"samples": clock.count, "trials": intake.trials, "pending": len(intake.pending())}
    counts |= {status: analyses.counts[status] for status in ("ok", "calibrating", "rejected")}
    return {
        "rate": clock.rate if clock.count > nominal else None,
        "counts": counts
        | {
            "unmatched": sum(unmatched.values()),
            "gaps": clock.gaps,
            "duplicates": intake.duplicates.count,
        },
        "unmatched": unmatched,
        "channels": [name for name in intake.channels if name not in left_out],
        "left_out": left_out,
        "warnings": [warning for warning in warnings if warning],
    }
