"""The broadband responses of formats 1 and 2, which were trapezoids, as free shapes."""

import numpy as np
from numpy.lib import recfunctions
from scipy import special

from stream_realign._arrays import Array
from stream_realign._base.state import State
from stream_realign._onsets.bursts import unknown_response
from stream_realign._onsets.response import BEFORE_MIDDLE, Grid
from stream_realign._onsets.response_fit import FEWEST_TRIALS

# Format 2's first columns. From "share" on, it had those of a `RESPONSE`.
_PARAMETERS = 9
_LOGARITHMS = [0, 1, 2, 4, 5, 7]


def from_1(old: State, grid: Grid) -> State:
    """It kept no trials, but each channel's evidence for some shapes, and its gains and onsets."""
    rises, spans = np.transpose(
        [(r, s) for r in (0.01, 0.06, 0.15) for s in np.geomspace(0.05, 0.6, 10) if r < 0.6 * s]
    )
    log_gains, seen = np.log([0.8, 2.5, 7.0, 18.0, 60.0]), old["gain"].sum(axis=1) >= 3
    table = np.zeros((len(seen), _PARAMETERS + 8))
    for channel in np.flatnonzero(seen):
        shapes = special.softmax(old["shape"][channel] - 6.0 * (rises > 0.01))
        rise, span = shapes @ rises, shapes @ spans
        lead = BEFORE_MIDDLE * rise
        gains, counts = old["gain"][channel], old["latency"][channel]
        gain = np.average(log_gains, weights=gains)
        size_sd = np.clip(np.sqrt(np.average((log_gains - gain) ** 2, weights=gains)), 0.3, 1)
        times = (2 * np.arange(len(counts)) + 0.5) * grid.period / grid.pool - grid.first
        low, centre, high = np.interp([0.16, 0.5, 0.84], np.cumsum(counts) / counts.sum(), times)
        shape = np.log([rise, 0.8 * span - lead, 0.4 * span, 1e-3, np.exp(gain), size_sd])
        onsets = [centre + lead, np.log(max((high - low) / 2, 0.02)), 1]
        table[channel] = [*shape, *onsets, grid.share, 200, 0, 0, lead, 0.005, 0, 0]
    return {
        "responses": table,
        "fewest": np.where(seen, min(int(old["learned"]), 25), FEWEST_TRIALS),  # to replace these
        "locked_totals": old["locked"].transpose(2, 0, 1),
    }


def responses_from_2(old: Array, grid: Grid) -> State:
    """Draw each channel's trapezoid. A channel with no fit had a jitter of 100 s, or no share."""
    unknown, new = unknown_response(grid)[0], {}
    table = np.tile(recfunctions.structured_to_unstructured(unknown), (len(old), 1))
    for channel, row in enumerate(old.copy()):
        row[_LOGARITHMS] = np.exp(row[_LOGARITHMS])
        rise, length, fall, sustained, gain, size_sd, middle, jitter, presence = row[:_PARAMETERS]
        if jitter < unknown["jitter"] / 2 and row[_PARAMETERS]:
            up = np.clip(BEFORE_MIDDLE + grid.fine_lags / rise, 0, 1)
            down = np.clip(0.5 - (grid.fine_lags - length) / fall, 0, 1)
            held = special.expit(sustained) + special.expit(-sustained) * down**2
            new[f"shapes/{channel}"] = grid.blurred(gain * up**2 * held)
            table[channel] = [middle, jitter, size_sd, presence, *row[_PARAMETERS:]]
    return new | {"table": table}
