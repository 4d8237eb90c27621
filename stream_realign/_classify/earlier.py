"""Classifiers of earlier sessions, as today's prior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._arrays import Array
from stream_realign._channels import places_by_name
from stream_realign._classify.fitting import Fitted
from stream_realign._classify.model import Span
from stream_realign._core.state import Calibration, Stateful
from stream_realign._signal.artefacts import relative_gain
from stream_realign._signal.layout import AR_ORDER

_SAME_GAIN = 2.0  # the factor within which a signal on the same channels is taken as it is


@dataclass(frozen=True)
class EarlierClassifier:
    """One that is no longer refitted."""

    fitted: Fitted
    channels: list[str]
    weight: float  # of its ratio
    peak: float  # the targets' mean latency
    pooled: bool = False  # whether each channel was scaled to its own noise

    @classmethod
    def of(
        cls, fitted: Fitted, channels: list[str], peak: float, pooled: bool = False
    ) -> "EarlierClassifier":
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

    def adapted(self, steps: Array, channels: list[str], sizes: Array) -> Array:
        """Return differences, (time, channels), on its own channels and at their gains.

        `sizes` are the usual differences of today's channels. One that today lacks is predicted.
        """
        places, matrix = self._mapping(tuple(channels))
        own, known = self.fitted.cleaner.sizes, (places >= 0) & (sizes[places] > 0)
        gains = np.where(known, own / np.where(known, sizes[places], 1), 1).astype(np.float32)
        if not self.pooled:
            gains[:] = 1 / relative_gain(sizes[places] * known, own, _SAME_GAIN)
        steps = steps[:, places] * gains
        if matrix:
            steps[:, places < 0] = np.nan_to_num(steps[:, matrix[0]]) @ matrix[1]
            steps[np.isnan(steps[:, places >= 0]).all(axis=1)] = np.nan
        return np.asarray(steps)

    def as_it_is(self, sizes: Array) -> bool:
        """Return whether it reads its own channels unscaled, given today's usual differences."""
        return not self.pooled and relative_gain(sizes, self.fitted.cleaner.sizes, _SAME_GAIN) == 1

    @cached_property
    def _mappings(self) -> dict[tuple[str, ...], tuple[Array, tuple[Array, Array] | None]]:
        return {}

    def _mapping(self, channels: tuple[str, ...]) -> tuple[Array, tuple[Array, Array] | None]:
        if channels not in self._mappings:
            places, reference = (
                places_by_name(self.channels, channels),
                self.fitted.cleaner.reference,
            )
            lacking = (places < 0).any()
            self._mappings[channels] = (
                places,
                repair_matrix(reference[None], places < 0) if lacking else None,
            )
        return self._mappings[channels]


class Lent(Stateful):
    """What one calibration's classifier passes on to another."""

    conditions: Calibration[list[str]]  # the target, and the other
    classifiers: Calibration[list[EarlierClassifier]]

    def __init__(self) -> None:
        self.conditions, self.classifiers = [], []


class Session(NamedTuple):
    """One session's labelled signal, as a `TrainingSet` keeps it."""

    steps: Array
    markers: Array
    targets: Array
    channels: list[str]
    span: Span
    peak: float  # the targets' mean latency
