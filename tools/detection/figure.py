"""Draw the README's figure: real single trials of high gamma, before and after realignment."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, signal

from tools import harness
from tools.detection import fingers
from tools.latency import peers
from tools.onsets import timing

_CHANNEL, _FIRST = "S1", 30
_PATH = Path(__file__).parents[2] / "docs" / "fingers.png"


def main() -> None:
    if not harness.have_data("ecog-fingers"):
        return
    recording, delays = fingers.load()
    cued = harness.with_markers(recording, cues := harness.marker_times(recording))
    onsets = timing.by_trial(harness.run(cued, timing.config(1.0, 1.5)), "onsets", _CHANNEL)
    band = peers.band_passed(recording, 70, 170)[:, recording.channels.index(_CHANNEL)]
    power = ndimage.gaussian_filter1d(np.abs(signal.hilbert(band)) ** 2, 0.02 * recording.rate)
    trials = _FIRST + np.flatnonzero(np.isfinite(onsets + delays)[_FIRST:])
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    panels = ("cue", 0 * onsets, (0, 1.8)), ("estimated onset", onsets, (-0.7, 1.1))
    for ax, (name, zeros, span) in zip(axes, panels, strict=True):
        times, order = np.linspace(*span, 450), trials[np.argsort(delays[trials])]
        rows = np.interp((cues + zeros)[order, None] + times, recording.stamps, power)
        decibels = 10 * np.log10(rows / np.median(power))
        extent = (*span, len(order) - 0.5, -0.5)
        image = ax.imshow(decibels, "magma", aspect="auto", extent=extent, vmin=-3, vmax=8)
        ax.plot((delays - zeros)[order], range(len(order)), "o", c="cyan", ms=2.5, label="movement")
        ax.set(title=f"Locked to the {name}", xlabel=f"time from the {name} (s)", xlim=span)
    axes[0].set_ylabel("trials, by the movement's delay")
    axes[0].legend(loc="lower left")
    figure.colorbar(image, label="70-170 Hz power (dB)")
    figure.savefig(_PATH, dpi=100)


if __name__ == "__main__":
    main()
