"""Several recordings of one person as one session."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_realign._acquisition.channels.kinds import type_of
from stream_realign._channels import unit_name
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._validation import listing

_PAUSE = 10.0  # seconds put between recordings whose clocks do not follow one another
_SAME_RATE = 0.002  # measured rates may differ by this part


def join_recordings(parts: Sequence[Recording]) -> Recording:
    """Put recordings end to end, with a gap between them that no trial may reach into.

    Every sample is kept, so indices are those of `mne.concatenate_raws`. A recording that begins
    after the one before it keeps its times; any other is moved to follow it. A channel that is bad
    in one recording is bad in all.
    """
    first = parts[0]
    if len(parts) == 1:
        return first
    stamps, markers, spans = [first.stamps], list(first.markers), list(first.bad_spans)
    columns = dict(first.columns)
    sources = dict(first.sources)
    commands = list(first.commands)
    restarts = list(first.restarts)
    for part in parts[1:]:
        require_alike(first, part)
        end, start = float(np.nanmax(stamps[-1])), float(np.nanmin(part.stamps))
        shift = 0.0 if start > end else np.ceil(end + _PAUSE - start)
        before = sum(map(len, stamps))
        stamps.append(part.stamps + shift)
        commands += [(before + row, c._replace(time=c.time + shift)) for row, c in part.commands]
        restarts += [before + row for row in part.restarts]
        sources |= {(float(t + shift), label): name for (t, label), name in part.sources.items()}
        markers += [(time + shift, label) for time, label in part.markers]
        columns |= {(float(t + shift), label): row for (t, label), row in part.columns.items()}
        spans.append((end, start + shift, "the window reaches past the end of a recording"))
        spans += [(low + shift, high + shift, why) for low, high, why in part.bad_spans]
    bad = {channel.name for part in parts for channel in part.described if channel.bad}
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    types = [{channel.name: type_of(channel) for channel in part.described} for part in parts]
    if disputed := [n for n in first.channels if len({each[n] for each in types} - {""}) > 1]:
        notes.append(
            f"the recordings give different types to {listing(disputed)}; those of the first "
            "recording are used"
        )
    samples = np.empty(
        (sum(map(len, stamps)), len(first.channels)), np.result_type(*(p.samples for p in parts))
    )
    for part, stop in zip(parts, np.cumsum([len(times) for times in stamps]), strict=True):
        order = [part.channels.index(name) for name in first.channels]
        samples[stop - len(part.stamps) : stop] = part.samples[:, order]
    return replace(
        first,
        samples=samples,
        stamps=np.concatenate(stamps),
        markers=[(float(time), label) for time, label in markers],
        columns=columns,
        sources=sources,
        commands=commands,
        restarts=restarts,
        notes=notes,
        details={c.name: replace(c, bad=c.name in bad) for c in first.described},
        bad_spans=[(float(low), float(high), why) for low, high, why in spans],
    )


def require_alike(first: Recording, other: Recording) -> None:
    """Refuse two recordings whose channels, rate or unit differ."""
    if odd := sorted(set(first.channels) ^ set(other.channels)):
        problem = f"only one of them has the channels {listing(odd)}"
    elif abs(other.rate / first.rate - 1) > _SAME_RATE:
        problem = f"their rates are {first.rate:g} and {other.rate:g} Hz"
    elif len({unit_name(each.unit).lower() for each in (first, other) if each.unit}) > 1:
        problem = f"their units are {first.unit!r} and {other.unit!r}"
    else:
        return
    raise UserError(
        f"{first.name!r} and {other.name!r} cannot be one session: {problem}. "
        "Analyse them one at a time."
    )
