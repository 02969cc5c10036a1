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
        start = make_generator(random_state).normal([0, 0, 20])
    state = as_finite("start", start)
    if state.shape != (3,):
        raise ValueError(f"start must hold the three coordinates x, y, z; got shape {state.shape}.")
    substeps = int(np.ceil(dt / 0.01 * (1 - 1e-12)))
    return _integrate(state, spin_up + n_steps, dt / substeps, substeps)[spin_up:]


@kernel
def _slope(state: Floats) -> Floats:
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


@kernel
def _integrate(state: Floats, n_steps: int, h: float, substeps: int) -> Floats:
    path = np.empty((n_steps, 3))
    for t in range(n_steps):
        for _ in range(substeps):
            k1 = _slope(state)
            k2 = _slope(state + h / 2 * k1)
            k3 = _slope(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * (k2 + k3) + _slope(state + h * k3))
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
        The share of each column to erase.
    id_column, time_column : label, optional
        They group and order the rows, and are never erased. Nor is text.
    random_state : int, numpy random generator or None

    Examples
    --------
    >>> int(np.isnan(erase_cells(np.ones((100, 3)), 0.2)).sum())
    60
    """
    return _erase(X, fraction, 1, False, id_column, time_column, random_state)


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

    Runs do not overlap, and there is at least one in each column. See `erase_cells`.
    """
    return _erase(X, fraction, length, False, id_column, time_column, random_state)


def erase_rows(
    X: Any,
    fraction: float = 0.1,
    length: int = 1,
    *,
    id_column: Any = None,
    time_column: Any = None,
    random_state: Any = None,
) -> Any:
    """A copy of ``X`` in which all the columns lose the same runs of rows. See `erase_runs`."""
    return _erase(X, fraction, length, True, id_column, time_column, random_state)


def _erase(
    X: Any, fraction: float, length: int, together: bool, ids: Any, time: Any, random_state: Any
) -> Any:
    check_fraction("fraction", fraction)
    check_integer("length", length, 1)
    rng, source = make_generator(random_state), gather(X)
    schema = learn_schema(source, id_column=ids, time_column=time, time_step=None, keep_text=True)
    table = read_table(source, schema)
    n_rows, n_columns = table.packed.values.shape
    if length > n_rows:
        raise ValueError(f"length={length} is more than the {n_rows} rows of X. Lower it.")
    if length > 2 * fraction * n_rows + 1:
        raise ValueError(
            f"One run of length={length} is far more than fraction={fraction} of the {n_rows} "
            "rows of X. Lower length or raise fraction."
        )
    marks = [_runs(n_rows, fraction, length, rng) for _ in range(1 if together else n_columns)]
    erased = table.layout.rows(np.column_stack(marks), blank=False)
    return rewrite(table.layout, schema, np.where(erased, np.nan, table.rows))


def _runs(n_rows: int, fraction: float, length: int, rng: np.random.Generator) -> Booleans:
    count = int(np.clip(round(fraction * n_rows / length), 1, n_rows // length))
    # Choose places as if each run were one row, then make room.
    starts = np.sort(rng.choice(n_rows - count * (length - 1), count, replace=False))
    marked = np.zeros(n_rows, bool)
    marked[ranges(starts + np.arange(count) * (length - 1), np.full(count, length))] = True
    return marked
