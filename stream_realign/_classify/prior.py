"""Classifiers of earlier sessions, as today's prior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._arrays import Array
from stream_realign._base.state import Calibration, SavedOnce, Stateful
from stream_realign._channels import places_by_name
from stream_realign._classify.auc import Area
from stream_realign._classify.fitting import Fitted
from stream_realign._classify.model import Span
from stream_realign._signal.artefacts import relative_gain
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.rank import projector_of

_SAME_GAIN = 2.0  # the factor within which a signal on the same channels is taken as it is


class _Mapping(NamedTuple):
    """How a prior's channels are had from today's."""

    places: Array  # of each among today's, or -1
    donors: Array | None  # these two predict the ones that today lacks
    matrix: Array | None


@dataclass(frozen=True)
class ClassifierPrior(SavedOnce):
    """One that is no longer refitted."""

    fitted: Fitted
    channels: list[str]
    weight: float  # of its ratio
    peak: float  # the targets' mean latency
    pooled: bool = False  # whether it is of several people, each channel scaled to its own noise

    @classmethod
    def of(
        cls, fitted: Fitted, channels: list[str], peak: float, pooled: bool = False
    ) -> "ClassifierPrior":
        """Keep, of the cleaner's sample of the signal, only the channels' covariance."""
        sample = fitted.cleaner.reference.astype(float)
        values, axes = np.linalg.eigh(sample.T @ sample / len(sample))
        rows = (axes * np.sqrt(np.maximum(values, 0) * len(values))).T.astype(np.float32)
        cleaner = replace(fitted.cleaner, reference=np.ascontiguousarray(rows))
        return cls(replace(fitted, cleaner=cleaner), channels, 1.0, peak, pooled)

    def suits(self, channels: list[str], span: Span) -> bool:
        """Return whether today's epochs have one of its channels, and most of its window."""
        own = self.fitted.classifier.span
        first = max(own.start / own.rate, (span.start - span.max_lag - AR_ORDER) / span.rate)
        last = min((own.start + own.width) / own.rate, (span.first + span.length) / span.rate)
        covered = 2 * (last - first) * own.rate > own.width
        return covered and bool((places_by_name(channels, self.channels) >= 0).any())

    def on_its_channels(self, steps: Array, channels: list[str]) -> Array:
        """Return today's differences, (time, channels), on its own channels and in its reference.

        A channel that today lacks is 0.
        """
        places = self._mapping(tuple(channels)).places
        if channels != self.channels:
            steps = np.where(places >= 0, steps[:, places], np.float32(0))
        if self._projector is None or (places < 0).any():
            return steps
        missing = np.isnan(steps)
        if not missing.any():
            return np.asarray(steps @ self._projector)
        # A missing channel has the reference in common with the others, so it gets their mean.
        live = np.maximum((~missing).sum(axis=1, keepdims=True), 1).astype(np.float32)
        filled = np.where(missing, np.nansum(steps, axis=1, keepdims=True) / live, steps)
        return np.where(missing, np.float32(np.nan), filled @ self._projector)

    def at_its_gain(self, steps: Array, channels: list[str], sizes: Array) -> Array:
        """Scale differences that are `on_its_channels`, and predict those that today lacks.

        `sizes` are their usual differences today.
        """
        places, donors, matrix = self._mapping(tuple(channels))
        lacking = places < 0
        then = self.fitted.cleaner.sizes
        if self.pooled:
            gains = np.divide(then, sizes, out=np.ones_like(sizes), where=sizes > 0)
        else:
            gains = np.full_like(sizes, 1 / relative_gain(sizes, then, _SAME_GAIN))
        steps = steps * gains
        if matrix is not None:
            steps[:, lacking] = np.nan_to_num(steps[:, donors]) @ matrix
            steps[np.isnan(steps[:, ~lacking]).all(axis=1)] = np.nan
        return np.asarray(steps)

    def as_it_is(self, sizes: Array) -> Fitted | None:
        """Return it with a filter for today's signal, if that needs no scaling for its `sizes`."""
        if self.pooled or relative_gain(sizes, self.fitted.cleaner.sizes, _SAME_GAIN) != 1:
            return None
        if self._projector is None:
            return self.fitted
        return replace(self.fitted, matched_filter=self._projector @ self.fitted.matched_filter)

    @cached_property
    def _projector(self) -> Array | None:
        return None if self.pooled else projector_of(self.fitted.cleaner.reference)

    @cached_property
    def _mappings(self) -> dict[tuple[str, ...], _Mapping]:
        return {}

    def _mapping(self, channels: tuple[str, ...]) -> _Mapping:
        if channels not in self._mappings:
            places = places_by_name(self.channels, channels)
            mapping = _Mapping(places, None, None)
            if (places < 0).any():
                reference = self.fitted.cleaner.reference
                mapping = _Mapping(places, *repair_matrix(reference[None], places < 0))
            self._mappings[channels] = mapping
        return self._mappings[channels]


class ClassifierPriors(Stateful):
    """What one calibration's classifier passes on to another."""

    conditions: Calibration[list[str]]  # the target, and the other
    classifiers: Calibration[list[ClassifierPrior]]
    area: Calibration[Area | None]  # of the scores that its own session published

    def __init__(self) -> None:
        self.conditions = []
        self.classifiers = []
        self.area = None


class Session(NamedTuple):
    """One session's labelled signal, as a `TrainingSet` keeps it."""

    steps: Array
    markers: Array
    targets: Array
    channels: list[str]
    span: Span
    peak: float  # the targets' mean latency
