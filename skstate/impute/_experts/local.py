"""An iterated Kalman smoother on local linear fits to the analogs, for dense catalogs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._analog.catalog import delay_embed, find_states
from ..._analog.local_dynamics import LocalDynamics
from ..._analog.refined_model import FINE_FORECAST_MSE
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Floats
from .._holdout import Fold
from .._protocol import Context, Estimate, Expert
from .._stage import ExpertStage, Learner, TrainingSet
from .analog import Library

#: A state has the fewest lags that give it the first number of values, and at most the second.
WIDTH_RANGE = (3, 12)
#: It takes so many transitions that are well known.
MIN_TRANSITIONS = 200


@saved("expert.local")
@dataclass(frozen=True)
class Local(Expert):
    """Its estimate is not confined to the catalog's states. Only smoothing has it.

    The rows after a sequence's last reading have the filter's weights, so there it stands in for
    the analog estimate that it refines, but for the last row, which is the filter's own.
    """

    dynamics: LocalDynamics
    emission_variance: Floats
    noise: Floats | None

    name = "local"
    needs = ("analog",)

    @property
    def memory(self) -> float:
        return np.inf

    def smooth(self, data: Packed, context: Context) -> Estimate:
        start = context.estimates["analog"]
        mean = self.dynamics.estimate(data, start[:2], self.emission_variance, self.noise)
        is_trailing = (context.is_filtered & (data.remaining > 0))[:, None]
        context.estimates["analog"] = start._replace(mean=np.where(is_trailing, mean, start.mean))
        return Estimate(mean, start.variance)


class LocalStage(ExpertStage):
    expert = Local
    is_costly = True

    def candidates(self, data: TrainingSet) -> Iterable[Self]:
        """Only if the catalog is dense beside the error that is to be removed."""
        analog = data.experts["analog"](Fold.NONE) if "analog" in data.experts else None
        is_dense = analog and analog.refined.catalog.forecast_mse.mean() < 2 * FINE_FORECAST_MSE
        return [self] if is_dense else []

    def fit(self, data: TrainingSet) -> Learner[Local | None]:
        library = Library(data)
        n_columns = data.original.values.shape[1]
        allowed = sorted(each.n_lags for each in data.settings.candidates)
        n_lags = next(
            (each for each in allowed if n_columns * (each + 1) >= WIDTH_RANGE[0]), allowed[-1]
        )
        noise_variance = 0.0 if data.own_noise is None else data.own_noise.diagonal()

        def without(fold: Fold) -> Local | None:
            analog = data.experts["analog"](fold)
            if analog is None or n_columns * (n_lags + 1) > WIDTH_RANGE[1]:
                return None
            # A fill across a long gap has the wrong dynamics.
            forecast_mse = analog.refined.catalog.forecast_mse
            is_known = (library.fill_variance <= 4 * forecast_mse + noise_variance).all(axis=1)
            filled = library.filled
            origin, successor = find_states(filled, library.usable(fold, n_lags) & is_known, n_lags)
            origin = origin[successor >= 0]
            if len(origin) < MIN_TRANSITIONS:
                return None
            delays = delay_embed(filled, origin, n_lags)
            dynamics = LocalDynamics.learn(delays, filled.values[origin + 1], forecast_mse)
            return Local(
                dynamics, analog.refined.emission_cov.diagonal().copy(), data.settings.noise
            )

        return without
