"""A live speller of 64 channels and 13 flashes a second: is every marker scored, and how soon?

It takes ten minutes, or as many seconds as its one argument says.
"""

import argparse
import uuid
from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._classify.auc import auc_with_interval
from stream_realign._simulation.session import START
from stream_realign._simulation.speller import speller
from tools.harness import table
from tools.service.streaming import stream

_CHANNELS, _RATE, _PACE = 64, 500.0, 13


class _Amplifier:
    """The simulated speller, with no pauses, and every marker labelled so that all are learned."""

    def __init__(self, seconds: float) -> None:
        flashes = round(_PACE * (seconds + 3))
        session = speller(_CHANNELS, flashes, rate=_RATE, spacing=1 / _PACE, labelled=1, pause=0)
        times, self.labels = zip(*session.recording.markers, strict=True)
        self.rate, self.config, self._times = _RATE, session.config, np.array(times) - START
        self.described = replace(session.recording, name=uuid.uuid4().hex)

    def chunk(self, start: int, count: int) -> Array:
        return self.described.samples[start : start + count]

    def markers(self, start: int, count: int) -> list[float]:
        first, stop = np.searchsorted(self._times, np.array([start, start + count]) / self.rate)
        return self._times[first:stop].tolist()


def _by_quarter(seconds: list[float]) -> str:
    return ", ".join(f"{1000 * np.median(part):.0f}" for part in np.array_split(seconds, 4))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float, nargs="?", default=600)
    seconds = parser.parse_args().seconds
    amplifier = _Amplifier(seconds)
    run = stream(amplifier, amplifier.config, seconds, amplifier.labels)
    scores, trials = run.heard["score"], run.heard["trial"]
    statuses = [status for _, status in run.heard["status"] if status["lag"] is not None]
    ratios = np.array([score["log_likelihood_ratio"] for _, score in scores], float)
    targets = np.array([score["condition"] == "target" for _, score in scores])
    calibrating, known = int(np.isfinite(ratios).argmax()), np.isfinite(ratios)
    waits = [when - score["time"] for when, score in scores]
    warnings = {text for status in statuses for text in status["warnings"] if "overloaded" in text}
    rows = [
        ["markers sent", len(run.markers)],
        ["`score` received, `trial` received", f"{len(scores)}, {len(trials)}"],
        ["scores with no ratio: calibrating, later", f"{calibrating}, {sum(~known) - calibrating}"],
        ["AUC", auc_with_interval(ratios[known & targets], ratios[known & ~targets]).auc],
        ["marker to `score`, median by quarter, ms", _by_quarter(waits)],
        ["marker to `score`, 99th percentile, ms", round(1000 * np.percentile(waits, 99))],
        [
            "marker to `trial`, median by quarter, ms",
            _by_quarter([w - t["time"] for w, t in trials]),
        ],
        ["the signal's lag, median by quarter, ms", _by_quarter([s["lag"] for s in statuses])],
        ["warnings of overload", "; ".join(sorted(warnings)[:3]) or "none"],
        ["memory at the end, MB", round(run.megabytes[-1])],
    ]
    title = f"{_CHANNELS} channels at {_RATE:g} Hz, {_PACE} flashes a second, {seconds:g} s"
    table(title, ["", ""], rows)


if __name__ == "__main__":
    main()
