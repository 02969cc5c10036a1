"""A hidden state that was never shown is known only up to a linear map. This picks one."""

import numpy as np

from .._typing import Floats
from ._learning import Learning
from ._parameters import Parameters


def standard_basis(parameters: Parameters, learning: Learning) -> Parameters:
    """The same model, with states that are standardised and uncorrelated on the training data.

    They come in order of the variance that they explain in the standardised observations, each
    with a positive weight on the column that it explains most.
    """
    form, m, v = parameters.form, parameters.form.n_hidden, parameters.values
    moments, units = learning.e_step(parameters)[1].sum(axis=0), learning.regressions[0]
    pair = slice(form.constant + 1, None)
    mean = moments[pair, form.constant] / moments[form.constant, form.constant]
    covariance = moments[pair, pair] / moments[form.constant, form.constant] - np.outer(mean, mean)
    variances, axes = np.linalg.eigh(covariance[:m, :m])
    whitener = (axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-300))).T
    loadings = whitener @ covariance[:m, m:] / units.scale[pair][m:]
    rotation = np.linalg.svd(loadings)[0].T
    loadings = rotation @ loadings
    rotation *= np.where(loadings[np.arange(m), np.abs(loadings).argmax(axis=1)] < 0, -1, 1)[
        :, None
    ]
    forth, origin = rotation @ whitener, (mean + units.center[pair])[:m]
    back = np.linalg.inv(forth)

    start: Floats = np.eye(len(v["initial_mean"]))
    start[:m, :m] = forth
    return Parameters(
        form,
        v
        | {
            "transition": forth @ v["transition"] @ back,
            "feedback": forth @ v["feedback"],
            "transition_control": forth @ v["transition_control"],
            "transition_offset": forth
            @ (v["transition_offset"] + v["transition"] @ origin - origin),
            "transition_cov": _symmetric(forth @ v["transition_cov"] @ forth.T),
            "observation": v["observation"] @ back,
            "observation_lag": v["observation_lag"] @ back,
            "observation_offset": v["observation_offset"]
            + (v["observation"] + v["observation_lag"]) @ origin,
            "initial_mean": start @ v["initial_mean"] - start[:, :m] @ origin,
            "initial_cov": _symmetric(start @ v["initial_cov"] @ start.T),
        },
    )


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
