"""The catalog: the states that were seen, what followed each, and how closely they cover."""

from dataclasses import dataclass

import numpy as np

from .._runtime.memory import check_memory
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .emission import make_emission
from .graph import Graph, Kernel, Neighbours, connect
from .passes import Chain
from .pruning import Pruning

#: The least coarseness, as a variance in standard units: an exact repeat would give zero.
FORECAST_MSE_FLOOR = 1e-6


@dataclass(frozen=True)
class CatalogSettings:
    """How states are joined. ``kernel`` is None for the RBF kernel."""

    n_neighbors: int
    sigma: float | str
    n_lags: int
    kernel: Kernel | None = None


@dataclass(frozen=True)
class Catalog:
    """State ``i`` is step ``origin[i]`` of the training data, and has ``values[i]``.

    ``doubt`` is the variance of the values that were filled in, and has no rows if none was.
    ``forecast_mse`` is, by column, the squared error of a forecast from the nearest analog.
    """

    values: Floats
    doubt: Floats
    origin: Integers
    forecast_mse: Floats
    graph: Graph

    @property
    def step_cost(self) -> float:
        """Understated, so that a shard outweighs the set-up, which grows with the catalog."""
        return min(5000.0, 5e8 / len(self.values))

    def chain(self, noise: Floats | None, pruning: Pruning) -> Chain:
        """Without a known noise, a row is as far from its state as the catalog is coarse."""
        noise = np.diag(self.forecast_mse) if noise is None else noise
        return Chain(self.graph, make_emission(self.values, noise), pruning)


def find_states(packed: Packed, usable: Booleans, n_lags: int) -> tuple[Integers, Integers]:
    """The steps that have ``n_lags`` usable ones before them, and the successor of each, or -1."""
    steps = np.arange(len(packed))
    streak = np.minimum(steps - np.maximum.accumulate(np.where(usable, -1, steps)) - 1, packed.age)
    origin = np.flatnonzero(streak >= n_lags)
    followed = np.append(streak[1:] > n_lags, False)[origin]
    return origin, np.where(followed, np.arange(1, len(origin) + 1), -1)


def embed(filled: Packed, origin: Integers, n_lags: int) -> Floats:
    """Each of those steps with the ones before it, the latest first."""
    return np.hstack([filled.values[origin - lag] for lag in range(n_lags + 1)])


def build_catalog(
    filled: Packed, doubt: Floats, usable: Booleans, settings: CatalogSettings
) -> Catalog:
    """Join the usable steps of data without gaps. There must be at least one pair."""
    origin, successor = find_states(filled, usable, settings.n_lags)
    analogs = np.flatnonzero(successor >= 0)
    n_neighbors = min(settings.n_neighbors, len(analogs))
    width = (settings.n_lags + 1) * filled.values.shape[1]
    check_memory(
        len(origin) * (64.0 * n_neighbors + 32.0 * width),
        f"A catalog of {len(origin):,} states of {width:,} values with {n_neighbors:,} neighbours",
        "Lower n_neighbors or n_lags.",
    )
    search = Neighbours(embed(filled, origin, settings.n_lags), analogs)
    graph = connect(search, successor, n_neighbors, settings.sigma, settings.kernel)
    values, doubt = filled.values[origin], doubt[origin]
    exclusion = settings.n_lags + memory_span(filled)
    forecast_mse = _forecast_mse(search, analogs, values, doubt == 0, exclusion)
    return Catalog(values, doubt if doubt.any() else doubt[:0], origin, forecast_mse, graph)


def memory_span(filled: Packed, longest: int = 50) -> int:
    """About how many steps a trajectory takes to move one standard deviation away."""
    values, age = filled.values[:20_000], filled.age[:20_000]
    longest = max(1, min(longest, len(filled) // 20))
    for lag in range(1, longest):
        moves = (values[lag:] - values[:-lag])[age[lag:] >= lag]
        if not len(moves) or np.mean(moves**2) > 1:
            return lag
    return longest


def _forecast_mse(
    search: Neighbours, analogs: Integers, values: Floats, known: Booleans, exclusion: int
) -> Floats:
    """New data cannot follow its own neighbours in time, so those are passed over."""
    probes = analogs[np.unique(np.linspace(0, len(analogs) - 1, 1000).astype(np.int64))]
    near = search.nearest(probes, min(2 * exclusion + 2, len(analogs)))
    apart = np.abs(near - probes[:, None]) > exclusion
    found = apart.any(axis=1)
    probes, match = probes[found] + 1, near[found, apart[found].argmax(axis=1)] + 1
    squares = (values[probes] - values[match]) ** 2
    # A wild outlier must not blur its whole column.
    squares = np.minimum(squares, 9.0)
    counted = known[probes] & known[match]
    count = counted.sum(axis=0)
    total = np.sum(squares, axis=0, where=counted)
    # Where few errors could be measured, those between filled-in values make up the number.
    fallback = squares.mean(axis=0) if len(squares) else np.ones(values.shape[1])
    lacking = np.maximum(10 - count, 0)
    return np.maximum((total + lacking * fallback) / (count + lacking), FORECAST_MSE_FLOOR)
