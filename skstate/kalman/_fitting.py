"""Fitting a pairwise model by EM, from arrays to parameters.

The stages are: centre the data, choose the starting points (`_initialisation`), run EM
(`_learning`), put a latent state in its standard basis (`_basis`), and undo the centring. Given or
fixed values tie the model to the caller's coordinates, and then neither origin nor basis moves.
"""

from collections.abc import Callable

import numpy as np

from .._core.fixed_parameters import warm_values
from .._sequences.packed import Packed
from .._stats.scaling import Scaling
from .._typing import Floats
from ._basis import to_standard_basis
from ._initialisation import initialise_em
from ._learning import KalmanEM
from ._parameters import KalmanParameters
from ._specification import Specification
from ._system import unlabelled_pairs


def fit_parameters(
    specification: Specification,
    observations: Packed,
    labels: Floats,
    controls: Floats,
    *,
    free_coordinates: bool,
    alpha: float,
    n_init: int,
    rng: np.random.Generator,
    previous: KalmanParameters | None,
    run_em: Callable[[KalmanEM, list[KalmanParameters], Floats], KalmanParameters],
) -> KalmanParameters:
    """Learn the free entries of a model.

    Parameters
    ----------
    labels : ndarray of shape (n_steps, n_labelled)
        The leading hidden variables, with NaN where they are unknown. There may be no columns.
    free_coordinates : bool
        Whether nothing ties the model to the caller's origin and basis.
    previous : KalmanParameters or None
        An earlier fit, which is the only start if it has the same dimensions.
    run_em : callable
        Runs EM from each start, and returns the best result. It is also given the origin of the
        pairs and controls.
    """
    dimensions = specification.dimensions
    n_labelled = labels.shape[1]
    data = pairs_and_controls(observations, labels, controls, dimensions.n_hidden).canonical()

    origin: Floats = np.zeros(data.values.shape[1])
    if free_coordinates:
        origin = Scaling.learn(data.values).center
        if specification.denoises:  # each hidden variable moves with its column
            origin[: dimensions.n_hidden] = origin[dimensions.n_hidden : dimensions.pair_dim]
    pairs, controls = np.hsplit(data.values - origin, [dimensions.pair_dim])

    em, starts = initialise_em(specification, data.with_values(pairs), controls, alpha, n_init, rng)
    if previous is not None and previous.dimensions == dimensions:
        if free_coordinates:
            previous = previous.shifted(-origin)
        values = warm_values(previous.values, starts[0].values, specification.free)
        starts = [KalmanParameters(dimensions, values)]
    parameters = run_em(em, starts, origin)

    if not free_coordinates:
        return parameters
    if n_labelled == 0 and not specification.denoises:
        parameters = to_standard_basis(parameters, em)
    return parameters.shifted(origin)


def pairs_and_controls(
    observations: Packed, labels: Floats, controls: Floats, n_hidden: int
) -> Packed:
    """Side by side, with NaN for the hidden variables that have no label."""
    pairs = unlabelled_pairs(observations, n_hidden)
    pairs[:, : labels.shape[1]] = labels
    return observations.with_values(np.hstack([pairs, controls]))
