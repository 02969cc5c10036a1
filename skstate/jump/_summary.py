"""A switching model's regimes and equations, under the names of their columns."""

from typing import Any

import numpy as np

from .._core.summary import SummaryTable, diagonal_roots, entries_by_state, state_table
from .._stats.student import FREEDOM
from .._typing import Floats
from ..chain import expected_durations, stationary_law
from ._parameters import SwitchingParameters


def regime_tables(
    model: SwitchingParameters,
    regimes: list[Any],
    observed: list[Any],
    hidden: list[Any],
    controls: list[Any],
) -> dict[str, SummaryTable]:
    """The lists are the labels of each axis."""
    dimensions = model.dimensions
    values = model.values
    mean_sojourns = values["sojourn"] @ np.arange(1, dimensions.max_sojourn + 1)
    steps = stationary_law(values["transition"], values["start"]) * mean_sojourns
    visits = {
        "long-run share": steps / steps.sum(),
        "mean duration": mean_sojourns * expected_durations(values["transition"]),
    }
    rows = [
        f"{name} lag {lag}" if lag else name
        for lag in range(dimensions.n_past_rows + 1)
        for name in observed
    ]
    axes = {
        "observation_offset": [observed],
        "observation_control": [observed, controls],
        "observation_feedback": [observed, rows[len(observed) :]],
        "observation_cov": [observed],
        FREEDOM: [],
        "state_offset": [hidden],
        "state_control": [hidden, controls],
        "state_transition": [hidden, hidden],
        "state_observation": [hidden, rows],
        "state_cov": [hidden],
    }
    n_leading = 1 + dimensions.pair_dependent
    entries: dict[str, Floats] = {}
    for name, labels in axes.items():
        if name not in values or not values[name].size:
            continue
        value = values[name].reshape(dimensions.n_branches, *values[name].shape[n_leading:])
        is_scale = name == "observation_cov" and dimensions.robust
        if name.endswith("_cov"):
            value = diagonal_roots(value)
        own = [each[:size] for each, size in zip(labels, value.shape[1:], strict=True)]
        shown = name.replace("_cov", "_scale" if is_scale else "_std")
        entries |= entries_by_state(shown, value, *own)
    branches = regimes
    if dimensions.pair_dependent:
        branches = [f"{before} to {after}" for before in regimes for after in regimes]
    return {"Regimes": state_table(visits, regimes), "Equations": state_table(entries, branches)}
