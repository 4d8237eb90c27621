"""The parameters of one component. `e_step` and `m_step` take them, and return new ones."""

from dataclasses import dataclass
from typing import NamedTuple, Optional

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.state import Calibration
from stream_realign._signal import lags
from stream_realign._signal.layout import ComponentWindow
from stream_realign._signal.lobes import Lobe
from stream_realign._signal.posterior import FINE, Variability, first_variability, upsampler
from stream_realign._signal.whitening import Whitener
from stream_realign.estimators._bayes import guide
from stream_realign.estimators._bayes.prior import PriorShare, WhitenedPrior
from stream_realign.estimators._bayes.template import Template
from stream_realign.estimators._bayes.whitened import Whitened
from stream_realign.estimators._interface import FOLDS

_CREDIBLE_MEAN = 4.0  # standard errors by which a template shows in the plain average
_CREDIBLE_SIZE = 3.0  # SDs of the noise by which it shows in one trial
_CREDIBLE_PRIOR = 0.25  # the share of it that is a prior's waveform


class Labels(NamedTuple):
    """Where some trials stand among the others. Each is (trials,)."""

    folds: Array  # the template that scores it; `FOLDS` for the one made from all trials
    places: Array  # how many trials it lies after the middle of the buffer
    conditions: Array

    @classmethod
    def unseen(cls, count: int, place: float, condition: int) -> "Labels":
        """Return those of trials that the template of all trials scores."""
        return cls(np.full(count, FOLDS), np.full(count, place), np.full(count, condition))

    def rows(self, rows: slice) -> "Labels":
        return Labels(self.folds[rows], self.places[rows], self.conditions[rows])


class Batch(NamedTuple):
    """The trials that a step works on."""

    white: Whitened
    labels: Labels
    noise: Whitener  # that whitened them
    shared: Array | None = None  # (trials, steps): where the rest of the response says d lies


@dataclass(frozen=True)
class Component:
    """What has been learned of one component, and what is believed of it in each fitted trial."""

    template: Calibration[Template]
    variability: Calibration[list[Variability]]  # of each condition
    mass: Calibration[Array]  # (trials, steps): how much of the template to expect at each shift
    square: Calibration[Array]  # (trials,): the mean square of the amplitude
    likelihood: Array  # (trials, steps): of each shift, with a greatest value of 1
    variance: Calibration[float] = 1.0  # of the template's score at random times
    locked: Calibration[float] = 0.0  # standard errors by which it shows in the plain average
    prior: WhitenedPrior | None = None
    prior_share: Calibration[PriorShare | None] = None
    rows: Calibration[Array | None] = None  # (time,): those of its window that it has, if not all
    lobe: Calibration[Lobe | None] = None  # the same in seconds, for a named wave with a `rest`
    rest: Calibration[Optional["Component"]] = None
    guided: Calibration[bool] = True  # whether it moves with its rest, and `variability` is of s

    @classmethod
    def at_the_marker(
        cls, window: ComponentWindow, shape: tuple[int, ...], conditions: int
    ) -> "Component":
        """Return a start, with no template, for trials of the `shape` (trials, time, channels)."""
        count, length, channels = shape
        mass = np.zeros((count, 2 * window.max_lag * FINE + 1), np.float32)
        mass[:, window.max_lag * FINE] = 1
        no_waveform = np.zeros((FOLDS + 1, window.width, channels), np.float32)
        return cls(
            template=Template(window, length, no_waveform),
            variability=[first_variability(window.max_lag, 0.0)] * conditions,
            mass=mass,
            square=np.ones(count),
            likelihood=np.ones_like(mass),
        )

    @property
    def window(self) -> ComponentWindow:
        return self.template.window

    @property
    def size(self) -> float:
        """The response's mean size in units of the noise, in the condition where it is largest."""
        return max(each.size for each in self.variability)

    @property
    def own_rows(self) -> Array:
        """Which rows of its window it has, (time, 1)."""
        return np.ones((self.window.width, 1), bool) if self.rows is None else self.rows[:, None]

    @property
    def span(self) -> slice:
        """From the first of its rows to the last."""
        own = np.flatnonzero(self.own_rows)
        return slice(int(own[0]), int(own[-1]) + 1)

    @property
    def unlearned(self) -> list[Variability]:
        """Its `variability` as it is before any trial."""
        return [first_variability(self.window.max_lag, 0.0)] * len(self.variability)

    @property
    def prior_weight(self) -> float:
        """The share of the template that is a prior's waveform."""
        return self.prior_share.weight if self.prior_share else 0.0

    @property
    def caution(self) -> float:
        """What a trial's evidence about its shift is divided by, before it is published.

        The template's sources do not move as one, so their evidence is averaged, not summed.
        And the template may be a piece of noise, unless one of three things speaks for it.
        """
        in_the_average = (self.locked / _CREDIBLE_MEAN) ** 2
        in_single_trials = (self.size / _CREDIBLE_SIZE) ** 4
        known_before = self.prior_weight / _CREDIBLE_PRIOR
        credibility = in_the_average + in_single_trials + known_before + 1e-4
        doubt = 1 / credibility**2
        return self.template.sources * (1 + doubt)

    def sizes(self, conditions: Array) -> Array:
        """Return the response's mean size in each trial's condition."""
        return np.array([each.size for each in self.variability])[conditions]

    def expected(self, labels: Labels, shared: Array | None = None) -> Array:
        """Return the probability of each shift before a trial is seen, (trials, steps).

        The rest of the trial may have been seen, and have shown where the `shared` shift lies.
        """
        own = self.own_expected(labels)
        if not (self.rest and self.guided):
            return own
        return guide.of_the_sum(self.rest.expected(labels) if shared is None else shared, own)

    def own_expected(self, labels: Labels) -> Array:
        """Return the same of the shift that `variability` describes."""
        if len(self.variability) == 1:
            return self.variability[0].at(labels.places)
        expected = np.empty((len(labels.places), self.mass.shape[1]), np.float32)
        for condition, variability in enumerate(self.variability):
            rows = labels.conditions == condition
            expected[rows] = variability.at(labels.places[rows])
        return expected

    def render(self, mass: Array, labels: Labels) -> Array:
        """Return the whitened response that these masses stand for, (trials, time, channels)."""
        template = self.template
        responses = np.zeros((len(mass), template.length, template.whole.shape[1]), np.float32)
        sizes = self.on_whole_lags(mass * self.sizes(labels.conditions)[:, None])
        lags.scatter(template.by_fold, sizes, labels.folds, template.first, responses)
        return responses

    def on_whole_lags(self, mass: Array) -> Array:
        """Return (trials, steps) as weights on whole lags, (trials, lags)."""
        mass = mass * (np.abs(mass) > 1e-9)  # subnormal numbers are slow
        return np.asarray(mass @ upsampler(self.window.max_lag).T, np.float32)
