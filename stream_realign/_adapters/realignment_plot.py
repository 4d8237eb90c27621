"""The figure of `Realignment.plot`."""

from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np

from stream_realign._adapters.epochs import GivenEpochs
from stream_realign._arrays import Array
from stream_realign._latency.batch import BatchResult

_PLAIN, _REALIGNED = "#7f7f7f", "#0072b2"
_NEAR_ANCHOR = 0.05  # seconds within which the response's size is measured


def draw(
    fit: BatchResult, given: GivenEpochs, moved: Array, index: int, channel: str | None, show: bool
) -> Any:
    """Draw one component on one channel. `moved` is (trials, time, channels), realigned."""
    times, anchor = 1000 * fit.times, 1000 * fit.anchors[index]
    scales, units = _display_units(given)
    before = fit.times < 0

    def baselined(samples: Array) -> Array:
        return samples - samples[..., before].mean(-1, keepdims=True) if before.any() else samples

    average, realigned = (
        baselined(waves) * scales[:, None]
        for waves in (fit.average, fit.realigned[index] + fit.locked)
    )
    near = np.abs(fit.times - fit.anchors[index]) <= max(_NEAR_ANCHOR, 1 / given.sfreq)
    largest = int(np.abs(realigned[:, near]).max(axis=1).argmax())
    channel = channel or fit.peak_channel.get(fit.components[index])
    row = given.names.index(channel) if channel else largest
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharex=True, layout="constrained")
    axes[0].plot(times, average[row], color=_PLAIN, label="plain average")
    axes[0].plot(
        times,
        realigned[row],
        color=_REALIGNED,
        label="realigned" if fit.shifted else "weighted average",
    )
    axes[0].axvline(anchor, color="black", linestyle=":", label="anchor")
    axes[0].set_title(given.names[row], parse_math=False)
    axes[0].set_ylabel(units[row])
    axes[0].legend(frameon=False)

    # Sorted by latency, noise looks like a response.
    order = np.argsort(fit.latencies[:, index]) if fit.shifted else np.arange(len(moved))
    titles = "As recorded", "Realigned" if fit.shifted else "Not shifted: it would not help"
    images = [baselined(trials[order, :, row]) * scales[row] for trials in (given.samples, moved)]
    limit = float(np.percentile(np.abs(images[0]), 98)) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "aspect": "auto", "origin": "lower"}
    for axis, image, title in zip(axes[1:], images, titles, strict=True):
        drawn = axis.imshow(image, extent=(times[0], times[-1], 0, len(order)), **style)
        axis.set(title=title, ylabel="trials, by latency" if fit.shifted else "trials")
    if fit.shifted:
        axes[1].plot(1000 * fit.latencies[order, index], np.arange(len(order)) + 0.5, color="black")
    axes[2].axvline(anchor, color="black", linestyle=":")
    figure.colorbar(drawn, ax=axes[2], label=units[row])
    figure.supxlabel("time from marker (ms)", fontsize="medium")
    figure.suptitle(_headline(fit, fit.components[index]), parse_math=False)
    if show and plt.get_backend().lower() != "agg":
        plt.show()
    return figure


def _display_units(given: GivenEpochs) -> tuple[Array, list[str]]:
    """Return each channel's factor and unit, as MNE's own figures use them."""
    if given.source is None:
        return np.ones(len(given.names)), ["signal"] * len(given.names)
    kinds, defaults = given.source.get_channel_types(), mne.defaults.DEFAULTS
    scales = [defaults["scalings"].get(kind, 1.0) for kind in kinds]
    return np.array(scales), [defaults["units"].get(kind, "signal") for kind in kinds]


def _headline(fit: BatchResult, name: str) -> str:
    if fit.response == "not_found":
        return "No response was found: the latencies cannot be told from noise"
    figures = [
        f"{words} {1000 * values[name]:.0f} ms"
        for words, values in (("mean latency", fit.peak), ("jitter SD", fit.jitter))
        if name in values
    ]
    verdict = {"aligned": "realigning helps", "no_gain": "realigning does not help"}
    return f"{name}: " + ", ".join([*figures, verdict.get(fit.verdict or "", "not tested")])
