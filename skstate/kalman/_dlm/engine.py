"""Everything that the estimator asks of a dynamic linear model, block by block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.continuous import Moments
from ..._core.em_estimator import windows
from ..._core.predictive import NoisySignal
from ..._runtime.zero_probability import require_possible
from ..._sequences.packed import Packed
from ..._stats.student import variance_factors
from ..._typing import Floats, Integers
from .._controls import held_controls
from .arrays import Readings, Results, Reweighting, make_results, no_reweighting
from .filter import initial_state, run_filter, step_cost
from .model import FREEDOM, DynamicLinearModel
from .online import OnlineDLMFilter
from .reweighting import fit_weights
from .smoother import draw_paths, run_smoother


@dataclass(frozen=True)
class DLMEngine:
    """See `Engine`."""

    model: DynamicLinearModel

    @property
    def step_cost(self) -> float:
        return 3 * sum(map(step_cost, self.model.blocks))

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        second = "covariance" if full else "variance"
        results, weights = self._infer(packed, causal, "mean", second)
        require_possible(results.log_density)
        return Moments(results.mean, getattr(results, second), results.log_density, weights=weights)

    def point_estimate(self, packed: Packed, causal: bool) -> Floats:
        results = self._infer(packed, causal, "mean")[0]
        require_possible(results.log_density)
        return results.mean

    def log_densities(self, packed: Packed) -> Iterator[tuple[slice, Floats]]:
        model = self.model
        states = [initial_state(block) for block in model.blocks]
        controls = held_controls(packed, model.roles.controls)
        for span in windows(packed, 3 * packed.values.shape[1], self.step_cost):
            part = packed.part(span)
            elapsed = model.elapsed(part)
            readings = model.read_rows(
                part.values, controls[span], elapsed, packed.age_within(span)
            )
            results = make_results(len(part), model.n_states, model.n_sensors, "log_density")
            for block, state in zip(model.blocks, states, strict=True):
                run_filter(block, readings, state, results, no_reweighting())
            _refuse_overflow(results)
            yield span, results.log_density

    def innovations(self, packed: Packed) -> Floats:
        results = self._infer(packed, True, "innovations")[0]
        require_possible(results.log_density)
        return results.innovations

    def forecast_moments(self, packed: Packed) -> tuple[Floats, Floats, Floats, Floats]:
        results = self._infer(packed, True, "mean", "variance", "signal_mean", "signal_variance")[0]
        require_possible(results.log_density)
        mean = results.signal_mean + self._observation_offsets(packed)
        noise = self.model.values["observation_cov"].diagonal()
        if self.model.is_robust:
            noise = noise * np.where(noise > 0, variance_factors(self.model.values[FREEDOM]), 1.0)
        return results.mean, results.variance, mean, results.signal_variance + noise

    def predictive(self, packed: Packed, future: Integers) -> NoisySignal:
        """That of a robust model's observations, at those steps."""
        values = self.model.values
        results = self._infer(packed, True, "signal_mean", "signal_variance")[0]
        mean = results.signal_mean + self._observation_offsets(packed)
        noise = values["observation_cov"].diagonal().copy()
        return NoisySignal(mean[future], results.signal_variance[future], noise, values[FREEDOM])

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        """Under Student's t noise, the paths are given the expected weights."""
        model = self.model
        readings = model.readings(packed)
        require_possible(self._infer(packed, True)[0].log_density)
        draws = np.empty((len(packed), n_draws, model.n_states))
        for block in model.blocks:
            reweighting = no_reweighting()
            if model.is_robust:
                weights = np.ones(readings.values.shape)
                reweighting = fit_weights(block, readings, weights, make_results(0, 0, 0))
            draw_paths(block, readings, reweighting, rng, draws)
        return draws

    def simulate(self, rows: Floats, rng: np.random.Generator) -> Floats:
        model = self.model
        roles = model.roles
        packed = Packed.single(rows)
        readings = model.readings(packed)
        draws = np.empty((len(rows), 1, model.n_states))
        for block in model.blocks:
            draw_paths(block, readings, no_reweighting(), rng, draws)
        states = draws[:, 0]
        covariance = model.values["observation_cov"]
        noise = rng.multivariate_normal(np.zeros(model.n_sensors), covariance, len(rows), tol=1e-6)
        if model.is_robust:
            freedom = model.values[FREEDOM]
            noise /= np.sqrt(rng.chisquare(freedom, noise.shape) / freedom)
        factors = np.tile(readings.regressors, model.n_sensors) if len(roles.regressors) else 1.0
        signal = (states * factors) @ model.values["observation"].T
        rows[:, roles.observed] = signal + noise + self._observation_offsets(packed)
        reported = roles.variances >= 0
        rows[:, roles.variances[reported]] = covariance.diagonal()[reported]
        return states

    def online_filter(self) -> OnlineDLMFilter:
        return OnlineDLMFilter(self.model)

    def _observation_offsets(self, packed: Packed) -> Floats | float:
        if "transition" not in self.model.values:
            return 0.0
        return self.model.offsets("observation", held_controls(packed, self.model.roles.controls))

    def _infer(self, packed: Packed, causal: bool, *wanted: str) -> tuple[Results, Floats | None]:
        """The log densities and those fields, and under Student's t noise the weights."""
        model = self.model
        readings = model.readings(packed)
        results = make_results(len(packed), model.n_states, model.n_sensors, "log_density", *wanted)
        weights = np.ones((len(packed) * model.is_robust, model.n_sensors))
        if causal:
            for block in model.blocks:
                found = Reweighting(weights, np.empty(0))
                run_filter(block, readings, initial_state(block), results, found)
        else:
            self._smooth(readings, weights, results)
        _refuse_overflow(results)
        return results, weights if model.is_robust else None

    def _smooth(self, readings: Readings, weights: Floats, results: Results) -> None:
        for block in self.model.blocks:
            if self.model.is_robust:  # the densities are the filter's
                reweighting = fit_weights(block, readings, weights, results)
                run_smoother(
                    block, readings, reweighting, results._replace(log_density=np.empty(0))
                )
            else:
                run_smoother(block, readings, no_reweighting(), results)


def _refuse_overflow(results: Results) -> None:
    if np.isnan(results.log_density).any() or np.isnan(results.mean).any():
        raise ValueError(
            "The state overflows: the model grows without bound over a long gap, or the data "
            "is far beyond its scale. Split the sequence at that gap, or rescale the data."
        )
