"""What a latency model has learned, as the fields of its messages.

One trial changes a large buffer little. So the waveforms and dTAV are renewed with the estimator's
template. The matched filter, mean latency, jitter and contrasts are renewed each time the trials
have grown by a fifth.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._detection.matched_filter import matched_filter
from stream_realign._latency.model import LatencyModel
from stream_realign._latency.population import Population
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.waveforms import aligned_sum, component_waveforms, shifted, tav
from stream_realign.messages import Message, Quality

_GROWTH, _LONGEST = 1.2, 400  # of the intervals at which the population is described


class Summaries:
    """The messages about one model. Call `note_trial` after each trial that it learns."""

    def __init__(self, model: LatencyModel) -> None:
        self.model = model
        self.ended = False  # no trial has come since `conclude`
        self._stale = False  # a trial has come since the start, or since `conclude`
        self._memo: dict[Any, Any] = {}
        self._slow: dict[Any, Any] = {}
        self._shifted = self._contrasts_due = False

    def note_trial(self) -> None:
        model, learned = self.model, self.model.buffer.learned
        was_shifted, self._shifted = self._shifted, model.assessment.shifted
        if model.trials._renewal_due or was_shifted != self._shifted or not model.origin:
            self._memo = {}
        steps = [int(math.log(max(n, 1), _GROWTH)) for n in (learned - 1, learned)]
        if steps[0] != steps[1] or learned % _LONGEST == 0:
            self._slow = {}
        self.ended, self._stale = False, True

    def conclude(self) -> bool:
        """Bring everything up to the last trial. Return whether that changed anything."""
        changed, self.ended, self._stale = self._stale, True, False
        if changed:
            self._memo, self._slow = {}, {}
        return changed

    def population(self) -> Population:
        if "population" not in self._slow:
            self._slow["population"], self._contrasts_due = self.model.population(), True
        return self._slow["population"]

    def waveforms(self, condition: str) -> Array:
        """Return a condition's fitted components, in the estimator's frame."""
        model = self.model
        trials = model.trials._only(self._rows(condition))
        return np.asarray(self._once(("fitted", condition), model.estimator.template, trials))

    def template_fields(self, condition: str) -> dict[str, Any]:
        """Return the template's fields. Its arrays end in (channels, times), as MNE's do."""
        model, layout = self.model, self.model.layout
        number = model.names.index(condition)
        fields = self._once(("template", condition), self._realigned, condition)
        rows, average = model.trials._conditions == number, model.buffer.average(number)
        channel = model.channels.index(fields["trace_channel"])
        arrays = fields["arrays"] | {
            "average": average[layout.extent].T,
            "epoch_average": average[AR_ORDER:].T,
            "traces": self._traces(channel)[rows],
        }
        if model.origin:
            shifts = model.estimator.fitted.shifts[rows]
            arrays["shifts"] = (shifts - model.origin.offset) / layout.rate
        nave = fields["nave"] | {"average": int(model.buffer.counts()[number])}
        return fields | {"arrays": arrays, "nave": nave}

    def messages(self, condition: str) -> Iterator[Message]:
        """Yield a condition's `quality`, and any contrasts that have been renewed."""
        model, align = self.model, self.model.align
        fields: dict[str, Any] = {"tuned": model.tuned if align.tune else None}
        if model.origin:
            fields |= self._once(("tav", condition), self._tavs, condition)
            fields |= model.assessment.verdicts(self.ended)
            if "dtav" not in self._slow:
                self._slow["dtav"] = self._whitened_dtav()
            fields |= {"tested_at": model.buffer.learned, "tested_dtav": self._slow["dtav"]}
            if fields["response"] == "present":
                fields |= self.population().fields[condition]
        elif len(model.trials.epochs) > 1:
            fields["tav_before"] = tav(model.trials.epochs, model.trials.weights, model.layout)
        trials = model.buffer.learned_in(model.names.index(condition))
        yield Quality(condition=condition, trials=trials, method=align.method, **fields)
        if model.origin and len(model.names) > 1:
            contrasts = self.population().contrasts
            due, self._contrasts_due = self._contrasts_due, False
            yield from contrasts if due else ()

    def _traces(self, channel: int) -> Array:
        """Return the buffer's trials on one channel. Only the new ones are read."""
        epochs, learned = self.model.trials.epochs, self.model.buffer.learned
        known, then = self._memo.get(("traces", channel), (epochs[:0, AR_ORDER:, channel], 0))
        new = epochs[max(len(epochs) - learned + then, 0) :, AR_ORDER:, channel]
        self._memo["traces", channel] = np.concatenate([known, new])[-len(epochs) :], learned
        return np.asarray(self._memo["traces", channel][0])

    def _once(self, key: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._memo:
            self._memo[key] = compute(*arguments)
        return self._memo[key]

    def _rows(self, condition: str) -> Array:
        """Return which of the buffer's trials are a condition's; all, if none is left."""
        rows = self.model.trials._conditions == self.model.names.index(condition)
        return np.asarray(rows if rows.any() else ~rows)

    def _tavs(self, condition: str) -> dict[str, Any]:
        model, rows = self.model, self._rows(condition)
        before, after = model.estimator._tavs(model.trials._only(rows))
        spread = model.estimator.fitted.shifts[rows].std(axis=0) / model.layout.rate
        names = [span.name for span in model.layout.windows]
        fields = {"tav_before": before, "tav_after": after, "dtav": before - after}
        return fields | {"jitter_sd": dict(zip(names, spread.tolist(), strict=True))}

    def _whitened_dtav(self) -> float:
        model = self.model
        weights, shifts = model.trials._recency, model.estimator.fitted.shifts
        of_white = partial(tav, model.assessment.reference.white.samples, weights, model.layout)
        before = of_white()
        return 1 - of_white(shifts - np.average(shifts, 0, weights)) / before if before > 0 else 0.0

    def _realigned(self, condition: str) -> dict[str, Any]:
        """Return the fields that are renewed with the template."""
        model, rows = self.model, self._rows(condition)
        trials, layout, origin = model.trials._only(rows), model.layout, model.origin
        extent, times = layout.extent, layout.times
        moved = origin is not None and model.assessment.shifted
        shifts = offsets = np.zeros((len(rows), len(layout.windows)))
        if origin and moved:
            waveforms, amplitudes = self.waveforms(condition), model.estimator.fitted.amplitudes
            weights, offsets = model.estimator._weights(trials), origin.offset[None]
            shifts = model.estimator.fitted.shifts - offsets
            if amplitudes is not None:
                weights = weights * np.maximum(amplitudes.mean(axis=1), 1e-9)
        else:
            weights = rows * model.assessment.reference.cleanness() if origin else trials.weights
            waveforms = component_waveforms(trials.epochs, weights, layout, shifts, None)
        realigned = shifted(waveforms, -offsets[0], extent.start, extent.stop)
        whole, share = realigned.sum(axis=0), weights / weights.sum()
        assert model.buffer.criterion
        clearest = int((whole.var(axis=0) * model.buffer.criterion.scale).argmax())
        arrays = {
            "times": times[extent],
            "realigned": realigned.mT,
            "trace_times": times[AR_ORDER:],
            "epoch_realigned": aligned_sum(
                trials.epochs, shifts[:, 0], share, AR_ORDER, layout.length
            ).T,
        }
        windows = {
            s.name: (float(times[s.start]), float(times[s.stop - 1])) for s in layout.windows
        }
        fields: dict[str, Any] = {
            "rate": layout.rate,
            "feature": model.align.feature,
            "windows": windows,
            "trace_channel": model.channels[clearest],
            "arrays": arrays,
            "nave": {"realigned": round(1 / float(share @ share))},
            "shifted": moved,
        }
        if origin and model.whitener:
            if (key := ("filter", condition)) not in self._slow:
                fitted = shifted(
                    self.waveforms(condition), -origin.offset, extent.start, extent.stop
                )
                self._slow[key] = matched_filter(fitted.sum(axis=0), weights, model.whitener)
            taps, crossings = self._slow[key]
            arrays["matched_filter"], fields["noise_rate"] = taps.T, crossings * layout.rate
            fields["anchors"] = dict(zip(windows, origin.anchors.tolist(), strict=True))
            fields["filter_start"] = float(times[extent][-1] - (len(taps) - 1) / layout.rate)
        return fields
