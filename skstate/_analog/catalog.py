"""The analog catalog: the training states, their transitions, and how well they forecast."""

from dataclasses import dataclass

import numpy as np

from .._runtime.memory import check_memory
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .emission import make_emission
from .graph import KernelFunction, TransitionGraph, build_graph
from .inference import AnalogHMM
from .neighbors import NeighborSearch
from .pruning import Pruning

#: The smallest forecast error, as a variance in standard units: an exact repeat would give zero.
FORECAST_MSE_FLOOR = 1e-6
#: The forecast error is measured from so many evenly spaced analogs.
N_FORECASTS = 1000
#: A squared error counts for no more than this, three standard deviations, so that a wild outlier
#: does not blur its whole column.
MAX_SQUARED_ERROR = 9.0
#: Where fewer errors than this could be measured, those of filled-in values make up the number.
MIN_FORECAST_ERRORS = 10

#: The decorrelation time is measured on so many steps. It is at most so many, and the data has at
#: least so many times as many.
DECORRELATION_SAMPLE = 20_000
MAX_DECORRELATION_TIME = 50
MIN_DECORRELATION_TIMES = 20


@saved("analog.settings")
@dataclass(frozen=True)
class CatalogSettings:
    """How states are connected, as in the estimator. ``kernel`` is None for the RBF kernel."""

    n_neighbors: int
    sigma: float | str
    n_lags: int
    kernel: KernelFunction | None = None


@saved("analog.catalog")
@dataclass(frozen=True)
class Catalog:
    """The states of an analog HMM, each of them a training step, and their transitions."""

    #: (n_states, n_features)
    values: Floats
    #: (n_states, n_features): the variance of the values that were filled in, and 0 for the others.
    #: It has no rows if none was.
    variances: Floats
    #: (n_states,): the training step of each state, increasing.
    training_steps: Integers
    #: (n_features,): the mean squared error of a one-step forecast from the nearest analog.
    forecast_mse: Floats
    graph: TransitionGraph
    #: The states that have no successor, increasing. Any other's is the next state. A catalog that
    #: was saved without them has None, and is not used to regress gaps.
    trajectory_ends: Integers | None = None

    @property
    def step_cost(self) -> float:
        """The nanoseconds that a step takes, for sharding.

        It is understated, so that a shard outweighs the set-up, which grows with the catalog.
        """
        return min(5000.0, 5e8 / len(self.values))

    def make_hmm(self, noise: Floats | None, pruning: Pruning) -> AnalogHMM:
        """Without a known noise, the emission variance is the catalog's forecast error."""
        noise = np.diag(self.forecast_mse) if noise is None else noise
        return AnalogHMM(self.graph, make_emission(self.values, noise), pruning)


def find_states(packed: Packed, usable: Booleans, n_lags: int) -> tuple[Integers, Integers]:
    """The usable steps that have ``n_lags`` usable ones just before them, and their successors.

    A successor is an index into those steps, or -1 at the end of a trajectory.
    """
    steps = np.arange(len(packed))
    last_unusable = np.maximum.accumulate(np.where(usable, -1, steps))
    n_usable_before = np.minimum(steps - last_unusable - 1, packed.age)
    state_steps = np.flatnonzero(n_usable_before >= n_lags)
    has_successor = np.append(n_usable_before[1:] > n_lags, False)[state_steps]
    return state_steps, np.where(has_successor, np.arange(1, len(state_steps) + 1), -1)


def delay_embed(filled: Packed, steps: Integers, n_lags: int) -> Floats:
    """The delay vector of each step: its row and the ``n_lags`` before it, the latest first.

    The result has shape (len(steps), n_coordinates), with ``(1 + n_lags) * n_features`` of those.
    """
    return np.hstack([filled.values[steps - lag] for lag in range(n_lags + 1)])


def build_catalog(
    filled: Packed, variances: Floats, usable: Booleans, settings: CatalogSettings
) -> Catalog:
    """The catalog of the usable steps of data without gaps. There must be at least one analog.

    ``variances`` is that of each cell of ``filled``, and 0 where it was observed exactly.
    """
    steps, successors = find_states(filled, usable, settings.n_lags)
    analogs = np.flatnonzero(successors >= 0)
    n_states = len(steps)
    n_neighbors = min(settings.n_neighbors, len(analogs))
    n_coordinates = (settings.n_lags + 1) * filled.values.shape[1]
    check_memory(
        n_states * (64.0 * n_neighbors + 32.0 * n_coordinates),
        f"A catalog of {n_states:,} states of {n_coordinates:,} values with {n_neighbors:,} "
        "neighbours",
        "Lower n_neighbors or n_lags.",
    )
    search = NeighborSearch(delay_embed(filled, steps, settings.n_lags), analogs)
    graph = build_graph(search, successors, n_neighbors, settings.sigma, settings.kernel)
    values = filled.values[steps]
    variances = variances[steps]
    theiler_window = settings.n_lags + decorrelation_time(filled)
    forecast_mse = _forecast_mse(search, analogs, values, variances == 0, theiler_window)
    if not variances.any():
        variances = variances[:0]
    return Catalog(values, variances, steps, forecast_mse, graph, np.flatnonzero(successors < 0))


def decorrelation_time(filled: Packed) -> int:
    """The decorrelation time: about how many steps it takes to move one standard deviation."""
    values = filled.values[:DECORRELATION_SAMPLE]
    age = filled.age[:DECORRELATION_SAMPLE]
    max_lag = max(1, min(MAX_DECORRELATION_TIME, len(filled) // MIN_DECORRELATION_TIMES))
    for lag in range(1, max_lag):
        increments = (values[lag:] - values[:-lag])[age[lag:] >= lag]
        if not len(increments) or np.mean(increments**2) > 1:
            return lag
    return max_lag


def _forecast_mse(
    search: NeighborSearch, analogs: Integers, values: Floats, known: Booleans, theiler_window: int
) -> Floats:
    """The error of forecasting an analog's successor by that of its nearest other analog.

    New data cannot follow its own neighbours in time, so analogs within ``theiler_window`` steps
    are passed over.
    """
    queries = analogs[np.unique(np.linspace(0, len(analogs) - 1, N_FORECASTS).astype(np.int64))]
    neighbors = search.neighbors_of(queries, min(2 * theiler_window + 2, len(analogs)))
    eligible = np.abs(neighbors - queries[:, None]) > theiler_window
    found = eligible.any(axis=1)
    outcomes = queries[found] + 1
    forecasts = neighbors[found, eligible[found].argmax(axis=1)] + 1
    squared_errors = np.minimum((values[outcomes] - values[forecasts]) ** 2, MAX_SQUARED_ERROR)

    measured = known[outcomes] & known[forecasts]
    n_measured = measured.sum(axis=0)
    total = np.sum(squared_errors, axis=0, where=measured)
    fallback = squared_errors.mean(axis=0) if len(squared_errors) else np.ones(values.shape[1])
    n_lacking = np.maximum(MIN_FORECAST_ERRORS - n_measured, 0)
    return np.maximum((total + n_lacking * fallback) / (n_measured + n_lacking), FORECAST_MSE_FLOOR)
