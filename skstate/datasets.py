"""Data to try things on: a chaotic system, and ways to make gaps in any table."""

from typing import Any

import numpy as np

from ._core.checks import as_finite, check_fraction, check_integer, check_positive, make_generator
from ._runtime.compilation import kernel
from ._runtime.memory import check_memory
from ._sequences.output import rewrite
from ._sequences.packed import ranges
from ._sequences.schema import learn_schema
from ._sequences.source import gather
from ._sequences.table import read_table
from ._typing import Booleans, Floats

__all__ = ["erase_cells", "erase_rows", "erase_runs", "make_lorenz63"]

#: The parameters of the Lorenz-63 system for which it is chaotic, under their usual names.
_SIGMA = 10
_RHO = 28
_BETA = 8 / 3
#: The mean of a random start, which lies near the attractor.
_START_MEAN = (0, 0, 20)
#: The longest step of the integrator. A longer ``dt`` is split into equal substeps.
_MAX_SUBSTEP = 0.01


def make_lorenz63(
    n_steps: int,
    *,
    dt: float = 0.01,
    start: Any = None,
    spin_up: int = 1000,
    random_state: Any = None,
) -> Floats:
    """A trajectory of the Lorenz-63 system, with parameters 10, 28 and 8/3.

    Parameters
    ----------
    n_steps : int
        The number of rows.
    dt : float, default=0.01
        The time between rows. The Runge-Kutta integrator takes steps of at most 0.01.
    start : array of shape (3,), optional
        The state before the spin-up. By default a random one.
    spin_up : int, default=1000
        Steps run and dropped, so that the first row lies on the attractor.
    random_state : int, numpy random generator or None

    Returns
    -------
    ndarray of shape (n_steps, 3)

    Examples
    --------
    >>> make_lorenz63(500, random_state=0).shape
    (500, 3)
    """
    check_integer("n_steps", n_steps, 1)
    check_integer("spin_up", spin_up, 0)
    check_positive("dt", dt)
    check_memory(24.0 * (n_steps + spin_up), f"{n_steps:,} steps", "Lower n_steps or spin_up.")
    if start is None:
        start = make_generator(random_state).normal(_START_MEAN)
    state = as_finite("start", start)
    if state.shape != (3,):
        raise ValueError(f"start must hold the three coordinates x, y, z; got shape {state.shape}.")
    # The margin keeps a ratio that rounding left just above a whole number from adding a substep.
    n_substeps = int(np.ceil(dt / _MAX_SUBSTEP * (1 - 1e-12)))
    return _integrate(state, spin_up + n_steps, dt / n_substeps, n_substeps)[spin_up:]


@kernel
def _derivative(state: Floats) -> Floats:
    """The right-hand side of the Lorenz-63 equations."""
    x, y, z = state
    return np.array([_SIGMA * (y - x), x * (_RHO - z) - y, x * y - _BETA * z])


@kernel
def _integrate(state: Floats, n_steps: int, dt: float, n_substeps: int) -> Floats:
    """The classical fourth-order Runge-Kutta method, with a row every ``n_substeps`` of ``dt``."""
    path = np.empty((n_steps, 3))
    for t in range(n_steps):
        for _ in range(n_substeps):
            k1 = _derivative(state)
            k2 = _derivative(state + dt / 2 * k1)
            k3 = _derivative(state + dt / 2 * k2)
            k4 = _derivative(state + dt * k3)
            state = state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        for axis in range(3):
            path[t, axis] = state[axis]
    return path


def erase_cells(
    X: Any,
    fraction: float = 0.1,
    *,
    id_column: Any = None,
    time_column: Any = None,
    random_state: Any = None,
) -> Any:
    """A copy of ``X`` with NaN in numeric cells chosen at random.

    Parameters
    ----------
    X : table, list of tables or 3-D array
    fraction : float, default=0.1
        The fraction of each column to erase.
    id_column, time_column : label, optional
        They group and order the rows, and are never erased. Nor is text.
    random_state : int, numpy random generator or None

    Examples
    --------
    >>> import numpy as np
    >>> int(np.isnan(erase_cells(np.ones((100, 3)), 0.2)).sum())
    60
    """
    return _erase(X, fraction, 1, id_column, time_column, random_state, whole_rows=False)


def erase_runs(
    X: Any,
    fraction: float = 0.1,
    length: int = 24,
    *,
    id_column: Any = None,
    time_column: Any = None,
    random_state: Any = None,
) -> Any:
    """A copy of ``X`` in which each column loses its own runs of ``length`` rows.

    Runs do not overlap, and there is at least one in each column.

    Parameters
    ----------
    X : table, list of tables or 3-D array
        It is left unchanged.
    fraction : float, default=0.1
        About what fraction of each column to erase.
    length : int, default=24
        The number of rows in a run.
    id_column, time_column : label, optional
        They group and order the rows, and are never erased. Nor is text.
    random_state : int, numpy random generator or None
        Seeds the choice of runs.
    """
    return _erase(X, fraction, length, id_column, time_column, random_state, whole_rows=False)


def erase_rows(
    X: Any,
    fraction: float = 0.1,
    length: int = 1,
    *,
    id_column: Any = None,
    time_column: Any = None,
    random_state: Any = None,
) -> Any:
    """A copy of ``X`` in which all the columns lose the same runs of ``length`` rows.

    Runs do not overlap, and there is at least one.

    Parameters
    ----------
    X : table, list of tables or 3-D array
        It is left unchanged.
    fraction : float, default=0.1
        About what fraction of each column to erase.
    length : int, default=1
        The number of rows in a run.
    id_column, time_column : label, optional
        They group and order the rows, and are never erased. Nor is text.
    random_state : int, numpy random generator or None
        Seeds the choice of runs.
    """
    return _erase(X, fraction, length, id_column, time_column, random_state, whole_rows=True)


def _erase(
    X: Any,
    fraction: float,
    length: int,
    id_column: Any,
    time_column: Any,
    random_state: Any,
    *,
    whole_rows: bool,
) -> Any:
    """Erase runs of rows: the same in every column if ``whole_rows``, or else each its own."""
    check_fraction("fraction", fraction)
    check_integer("length", length, 1)
    rng = make_generator(random_state)
    source = gather(X)
    schema = learn_schema(
        source, id_column=id_column, time_column=time_column, time_step=None, keep_text=True
    )
    table = read_table(source, schema)
    n_rows, n_columns = table.packed.values.shape
    if length > n_rows:
        raise ValueError(f"length={length} is more than the {n_rows} rows of X. Lower it.")
    if length > 2 * fraction * n_rows + 1:
        raise ValueError(
            f"One run of length={length} is far more than fraction={fraction} of the {n_rows} "
            "rows of X. Lower length or raise fraction."
        )
    n_masks = 1 if whole_rows else n_columns
    masks = [_random_runs(n_rows, fraction, length, rng) for _ in range(n_masks)]
    erased = table.layout.rows(np.column_stack(masks), blank=False)
    return rewrite(table.layout, schema, np.where(erased, np.nan, table.rows))


def _random_runs(n_rows: int, fraction: float, length: int, rng: np.random.Generator) -> Booleans:
    """A mask of shape (n_rows,) with runs that do not overlap, placed uniformly at random."""
    n_runs = int(np.clip(round(fraction * n_rows / length), 1, n_rows // length))
    # Choose places as if each run were one row, then make room.
    places = np.sort(rng.choice(n_rows - n_runs * (length - 1), n_runs, replace=False))
    starts = places + np.arange(n_runs) * (length - 1)
    mask = np.zeros(n_rows, bool)
    mask[ranges(starts, np.full(n_runs, length))] = True
    return mask
