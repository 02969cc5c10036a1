"""A canonical basis for a latent state, which the data identify only up to an affine map.

The smoothed states of the training data are centred and whitened. That leaves a rotation free,
which the singular value decomposition of their covariance with the standardised observations
settles. The change of basis is a similarity transform, so the observations' distribution stays.
"""

import numpy as np

from .._typing import Floats
from ._learning import KalmanEM
from ._parameters import KalmanParameters

#: Whitening takes no variance as smaller than this fraction of the largest,
MIN_RELATIVE_VARIANCE = 1e-12
#: plus this, so that a state which never varies divides nothing by zero.
MIN_VARIANCE = 1e-300


def to_standard_basis(parameters: KalmanParameters, em: KalmanEM) -> KalmanParameters:
    """The same model, with states that are standardised and uncorrelated on the training data.

    They come in order of the variance that they explain in the standardised observations, each
    with a positive weight on the column that it explains most.
    """
    n_hidden = parameters.dimensions.n_hidden
    pair = parameters.dimensions.pair_slice
    constant = parameters.dimensions.constant_index
    _, binned_moments = em.e_step(parameters)
    moments = binned_moments.sum(axis=0)
    n_steps = moments[constant, constant]
    mean = moments[pair, constant] / n_steps
    covariance = moments[pair, pair] / n_steps - np.outer(mean, mean)

    variances, eigenvectors = np.linalg.eigh(covariance[:n_hidden, :n_hidden])
    floor = MIN_RELATIVE_VARIANCE * variances.max() + MIN_VARIANCE
    whitener = (eigenvectors / np.sqrt(np.maximum(variances, floor))).T

    loadings = whitener @ covariance[:n_hidden, n_hidden:] / em.scale[pair][n_hidden:]
    rotation = np.linalg.svd(loadings)[0].T
    loadings = rotation @ loadings
    largest_loadings = loadings[np.arange(n_hidden), np.abs(loadings).argmax(axis=1)]
    rotation *= np.where(largest_loadings < 0, -1, 1)[:, None]

    origin = (mean + em.center[pair])[:n_hidden]
    return _change_basis(parameters, rotation @ whitener, origin)


def _change_basis(parameters: KalmanParameters, matrix: Floats, origin: Floats) -> KalmanParameters:
    """The state-space parameters for the new hidden state ``matrix @ (hidden - origin)``."""
    n_hidden = len(matrix)
    old = parameters.values
    inverse = np.linalg.inv(matrix)
    # The initial distribution may cover the observations too, which stay as they are.
    initial_map: Floats = np.eye(len(old["initial_mean"]))
    initial_map[:n_hidden, :n_hidden] = matrix
    transition_offset = old["transition_offset"] + old["transition"] @ origin - origin
    observed_origin = (old["observation"] + old["observation_lag"]) @ origin
    new = {
        "transition": matrix @ old["transition"] @ inverse,
        "feedback": matrix @ old["feedback"],
        "transition_control": matrix @ old["transition_control"],
        "transition_offset": matrix @ transition_offset,
        "transition_cov": _symmetrise(matrix @ old["transition_cov"] @ matrix.T),
        "observation": old["observation"] @ inverse,
        "observation_lag": old["observation_lag"] @ inverse,
        "observation_offset": old["observation_offset"] + observed_origin,
        "initial_mean": initial_map @ old["initial_mean"] - initial_map[:, :n_hidden] @ origin,
        "initial_cov": _symmetrise(initial_map @ old["initial_cov"] @ initial_map.T),
    }
    return parameters.with_values(new)


def _symmetrise(matrix: Floats) -> Floats:
    """Remove the asymmetry that rounding leaves in a covariance."""
    return (matrix + matrix.T) / 2
