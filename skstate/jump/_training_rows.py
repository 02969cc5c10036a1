"""The training data of a switching regression, and its rows for each equation."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._sequences.packed import Packed
from .._stats.gaussian_regressions import RegressionRows
from .._stats.scaling import Scaling
from .._typing import Floats
from ._dimensions import Dimensions
from ._lag_model import LagModel, fit_lag_model, lag_windows
from ._regressors import controls_of, make_context_center, observation_rows, state_rows
from ._statistics import Shard


class TrainingData(NamedTuple):
    """What is known at each step, with NaN for the rest.

    Attributes
    ----------
    observed : Packed
        With any controls as they are, and any transition columns less their centre.
    states : (n_steps, n_hidden)
    labels : (n_steps,)
        The regime's number.
    is_resumed : bool
        See `Shard`.
    """

    observed: Packed
    states: Floats
    labels: Floats
    is_resumed: bool = False


@dataclass(frozen=True)
class RowMaker:
    """What is fixed before EM: the units of each equation, and the models of missing lags."""

    dimensions: Dimensions
    #: By equation, for each column of its rows.
    centers: dict[str, Floats]
    scales: dict[str, Floats]
    lag_model: LagModel
    #: None if there is no state.
    state_model: LagModel | None

    @classmethod
    def learn(cls, dimensions: Dimensions, data: TrainingData) -> Self:
        observed, states, *_ = data
        scaling = Scaling.learn(observed.values)
        controls = controls_of(observed, dimensions.n_controls)
        inputs = Scaling.learn(controls)
        n_rows = dimensions.n_past_rows + 1
        center = make_context_center(scaling.center, inputs.center, n_rows)
        scale = np.r_[1, inputs.scale, np.tile(scaling.scale, n_rows)]
        centers = {"observation_cov": center}
        scales = {"observation_cov": scale}
        lag_model = fit_lag_model(observed, dimensions.n_past_rows, controls)
        if not dimensions.n_hidden:
            return cls(dimensions, centers, scales, lag_model, None)
        state_scaling = Scaling.learn(states)
        # A row ends with the previous state and the state, or at a first step with just the state.
        for equation, n_copies in [("state_cov", 2), ("initial_cov", 1)]:
            centers[equation] = np.append(center, np.tile(state_scaling.center, n_copies))
            scales[equation] = np.append(scale, np.tile(state_scaling.scale, n_copies))
        state_model = fit_lag_model(observed.with_values(states), 1, controls)
        return cls(dimensions, centers, scales, lag_model, state_model)

    def rows(self, data: TrainingData) -> dict[str, RegressionRows]:
        """By equation."""
        observed, states, *_ = data
        controls = controls_of(observed, self.dimensions.n_controls)
        predicted = lag_windows(self.lag_model, observed, controls, filtered=False)
        center = self.centers["observation_cov"]
        rows = {"observation_cov": observation_rows(observed.values, controls, predicted, center)}
        if self.state_model is None:
            return rows
        filtered = lag_windows(self.lag_model, observed, controls, filtered=True)
        packed_states = observed.with_values(states)
        state_windows = lag_windows(self.state_model, packed_states, controls, filtered=False)
        for equation, windows in [("state_cov", state_windows), ("initial_cov", None)]:
            center = self.centers[equation]
            rows[equation] = state_rows(
                filtered, windows, states, controls, center, self.dimensions.n_observed
            )
        return rows

    def shard(self, data: TrainingData, rows: dict[str, RegressionRows]) -> Shard:
        """All of ``data``, which has those ``rows``."""
        observed = data.observed
        rows = {equation: each for equation, each in rows.items() if equation != "initial_cov"}
        covariates = transition_covariates(self.dimensions, data)
        return Shard(
            self.dimensions,
            observed.age,
            observed.bounds,
            data.labels,
            rows,
            covariates,
            data.is_resumed,
        )


def transition_covariates(dimensions: Dimensions, data: TrainingData) -> Floats | None:
    """Less their centre, if the model has any."""
    covariates = data.observed.covariates
    if covariates is None or not dimensions.n_transition_columns:
        return None
    return np.ascontiguousarray(covariates[:, dimensions.n_controls :])
