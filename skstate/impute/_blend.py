"""An imputer's model that weighs several estimates and calibrates the error of the result."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._analog.model import simulate
from .._analog.refinement import AnalogEstimates, OnlineRefinedFilter, RefinedAnalog
from .._autoregression.filter import initial_state, resume_filter, run_filter
from .._autoregression.process import VARProcess
from .._core.continuous import Moments, variances
from .._runtime.progress import chunks
from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._typing import Booleans, Floats
from . import _level, _texture
from ._trust import Cells, Trust


class Evidence(NamedTuple):
    """What each source says of every cell. ``linear`` may lack its log density."""

    values: Floats
    line: Floats
    linear: Moments
    analog: AnalogEstimates | None
    #: Local means of each column's changes and, last, of the analog model's surprise.
    nearby: Floats

    def part(self, span: slice) -> "Evidence":
        def cut(arrays: Any) -> Any:
            return arrays._make(None if each is None else each[span] for each in arrays)

        analog = None if self.analog is None else cut(self.analog)
        return Evidence(
            self.values[span], self.line[span], cut(self.linear), analog, self.nearby[span]
        )

    def cells(self, chosen: Booleans, forecast_mse: Floats | float, causal: bool) -> Cells:
        line, linear = self.line[chosen], self.linear.mean[chosen]
        variance = np.maximum(variances(self.linear.covariance)[chosen], 1e-30)
        estimates, doubt = [line, linear, linear, linear, linear], variance
        if self.analog is not None:
            doubt = (self.analog.variance + forecast_mse)[chosen]
            for place, estimate in enumerate(
                [self.analog.state, self.analog.corrected, self.analog.local], 2
            ):
                estimates[place] = linear if estimate is None else estimate[chosen]
        row, column = np.nonzero(chosen)
        if self.analog is not None and self.analog.local is not None and not causal:
            variance = np.sqrt(variance * doubt)  # the linear model alone misjudges such dynamics
        return Cells(
            column,
            np.column_stack(estimates),
            variance,
            doubt,
            self.nearby[row, column],
            self.nearby[row, -1],
        )


@dataclass(frozen=True)
class Sources:
    """What is weighed. ``limits`` tell spikes, and ``typical`` is each column's usual change."""

    process: VARProcess
    refinement: RefinedAnalog | None
    noise: Floats | None
    limits: Floats
    typical: Floats
    usual_levels: Floats

    @property
    def forecast_mse(self) -> Floats | float:
        return 0.0 if self.refinement is None else self.refinement.catalog.forecast_mse

    def filter(self, packed: Packed, level: Floats, full: bool) -> Moments:
        linear = run_filter(
            self.process, packed.with_values(packed.values - level), self.noise, full
        )
        return linear._replace(mean=linear.mean + level)

    def consult(
        self,
        packed: Packed,
        causal: bool,
        full: bool = False,
        n_draws: int = 0,
        rng: np.random.Generator | None = None,
    ) -> tuple[Evidence, Floats]:
        """The evidence, and deviations drawn from the linear posterior."""
        clean = packed if causal else packed.masked(_texture.find_spikes(packed, self.limits))
        level = _level.drift(clean, self.usual_levels, causal)
        deviations: Floats = np.empty(0)
        if causal:
            linear = self.filter(clean, level, full)
        else:
            mean, spread, deviations = self.process.smooth(
                clean.with_values(clean.values - level),
                self.noise,
                "covariance" if full else "variance",
                n_draws,
                rng,
            )
            assert spread is not None
            linear = Moments(mean + level, spread, np.empty(0))
        analog = None if self.refinement is None else self.refinement.estimates(clean, causal)
        signs = _signs(_texture.changes(clean, self.typical), analog)
        nearby = _texture.local_mean(packed.with_values(signs), causal)
        return Evidence(
            packed.values, interpolate(clean, causal), linear, analog, nearby
        ), deviations


@dataclass(frozen=True)
class Blend:
    """``ahead`` is the trust when later rows are known, and ``behind`` when they are not.

    Without a known noise, an observed cell moves by ``denoising`` towards its analog estimate, and
    ``nugget`` is the variance left. ``extent`` is the least and the most that training saw.
    """

    sources: Sources
    ahead: Trust
    behind: Trust
    denoising: Floats
    nugget: Floats
    extent: Floats
    #: Whether the trials could tell how well observed cells are denoised.
    tried_observed: bool

    @property
    def noise(self) -> Floats | None:
        return self.sources.noise

    @property
    def step_cost(self) -> float:
        refinement = self.sources.refinement
        return 60.0 * (len(self.nugget) + 2) if refinement is None else refinement.catalog.step_cost

    def weigh(self, evidence: Evidence, final: Booleans) -> tuple[Floats, Floats]:
        """The estimate and the size of its error. ``final`` marks the rows with none after them."""
        mean, size = np.empty((2, *evidence.values.shape))
        for span in chunks("weights", len(mean), 1, most=2**16 // mean.shape[1]):
            mean[span], size[span] = self._weigh(evidence.part(span), final[span])
        return mean, size

    def _weigh(self, evidence: Evidence, final: Booleans) -> tuple[Floats, Floats]:
        observed = ~np.isnan(evidence.values)
        mean, variance = evidence.linear.mean.copy(), variances(evidence.linear.covariance)
        if self.noise is None:
            pull = (
                0.0
                if evidence.analog is None
                else self.denoising * (evidence.analog.state - evidence.values)
            )
            # Far from the catalog, the analog is no guide to the noise.
            reach = 3 * np.sqrt(self.nugget / (1 - self.denoising))
            mean = np.where(observed, evidence.values + np.clip(pull, -reach, reach), mean)
            variance = np.where(observed, self.nugget, variance)
        size = np.sqrt(variance)
        judged = ~observed | self.tried_observed
        for trust, causal in [(self.ahead, False), (self.behind, True)]:
            chosen = judged & (final == causal)[:, None]
            if chosen.any():
                cells = evidence.cells(chosen, self.sources.forecast_mse, causal)
                mean[chosen], size[chosen] = trust.mean(cells), trust.size(cells) * trust.spread
        # No trial went beyond the training data, so errors there are taken to grow with the
        # distance.
        beyond = np.maximum(self.extent[0] - mean, mean - self.extent[1]).max(axis=1).clip(0)
        return mean, size * np.where(judged, np.hypot(1, beyond / 2)[:, None], 1)

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        evidence = self.sources.consult(packed, causal, full)[0]
        if evidence.analog is None and not causal:
            level = _level.drift(packed, self.sources.usual_levels, causal=True)
            density = self.sources.filter(packed, level, full=False).log_density
            evidence = evidence._replace(linear=evidence.linear._replace(log_density=density))
        return self.summarise(evidence, _final(packed, causal))

    def summarise(self, evidence: Evidence, final: Booleans) -> Moments:
        (mean, std), spread = self.weigh(evidence, final), evidence.linear.covariance
        if spread.ndim == 3:  # the linear model's correlations, with the calibrated variances
            factor = std / np.sqrt(np.maximum(variances(spread), 1e-300))
            spread = spread * (factor[:, None] * factor[:, :, None]).clip(max=1e300)
            spread[:, range(mean.shape[1]), range(mean.shape[1])] = std**2
        source = evidence.linear if evidence.analog is None else evidence.analog
        return Moments(mean, spread if spread.ndim == 3 else std**2, source.log_density)

    def point(self, packed: Packed, causal: bool) -> Floats:
        return self.weigh(self.sources.consult(packed, causal)[0], _final(packed, causal))[0]

    def interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        final = _final(packed, causal)
        mean, std = self.weigh(self.sources.consult(packed, causal)[0], final)
        normal = np.full((len(packed), 1, 1), ndtri(0.5 + coverage / 2))
        reach = std * self._deviate(normal, packed, final)[:, 0]
        return mean - reach, mean + reach

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        """The linear posterior says how errors go together, and the trials how large each is."""
        evidence, deviations = self.sources.consult(packed, False, False, n_draws, rng)
        final = _final(packed, False)
        mean, std = self.weigh(evidence, final)
        normal = deviations / np.sqrt(np.maximum(evidence.linear.covariance, 1e-300))[:, None]
        return mean[:, None] + std[:, None] * self._deviate(normal, packed, final)

    def _deviate(self, normal: Floats, packed: Packed, final: Booleans) -> Floats:
        ahead, behind = (
            trust.deviate(normal) / trust.spread for trust in (self.ahead, self.behind)
        )
        judged = ~packed.observed | self.tried_observed
        return np.where(judged[:, None], np.where(final[:, None, None], behind, ahead), normal)

    def observation_variance(self) -> Floats:
        return np.zeros(len(self.nugget)) if self.noise is None else self.noise.diagonal()

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        noise, refinement = self.noise, self.sources.refinement
        if refinement is not None:
            noise = np.diag(self.nugget + 1e-30) if noise is None else noise
            return simulate(refinement.catalog, noise, n_steps, rng)
        states = self.sources.process.simulate(n_steps, rng)
        if noise is None:
            return states, states
        return states + rng.standard_normal(states.shape) @ np.linalg.cholesky(noise).T, states

    def tracker(self) -> "BlendTracker":
        return BlendTracker(self)


def _signs(changes: Floats, analog: AnalogEstimates | None) -> Floats:
    return np.column_stack([changes, np.ones(len(changes)) if analog is None else analog.surprisal])


def _final(packed: Packed, causal: bool) -> Booleans:
    return (packed.remaining == 0) | causal


class BlendTracker:
    """The causal blend, a step at a time."""

    def __init__(self, blend: Blend) -> None:
        self.blend, refinement = blend, blend.sources.refinement
        self.analog = None if refinement is None else OnlineRefinedFilter(refinement)
        self.restart()

    def restart(self) -> None:
        n_columns = len(self.blend.nugget)
        self.age, self.memory = 0, initial_state(self.blend.sources.process)
        self.line, self.tally = np.zeros(n_columns), np.zeros((2, n_columns + 1))
        self.last, self.levels = np.full(n_columns, np.nan), _level.new_memory(n_columns)
        if self.analog is not None:
            self.analog.restart()

    def step(self, row: Floats) -> tuple[Floats, Floats, float]:
        sources, rows, age = self.blend.sources, row[None], np.array([self.age])
        level = _level.excess(*_level.running_means(rows, age, self.levels), sources.usual_levels)
        linear, self.memory = resume_filter(
            sources.process, rows - level, age, sources.noise, True, self.memory
        )
        linear = linear._replace(mean=linear.mean + level)
        self.line, self.age = np.where(np.isnan(row), self.line, row), self.age + 1
        analog = None if self.analog is None else self.analog.step(row)
        signs, self.last = _signs(np.abs(rows - self.last) / sources.typical, analog), row
        nearby = _texture.to_mean(_texture.accumulate(signs, age, self.tally))
        evidence = Evidence(rows, self.line[None], linear, analog, nearby)
        mean, covariance, log_density, _ = self.blend.summarise(evidence, np.ones(1, bool))
        return mean[0], covariance[0], float(log_density[0])
