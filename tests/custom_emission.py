"""A caller's own emission. Saved fixtures name it, so it stays here."""

import numpy as np

from skstate.hmm import Emission


class Exponential(Emission):
    def param_shapes(self, n_states, n_features):
        return {"scales": (n_states, n_features)}

    def log_likelihood(self, params, X):
        return -X / params["scales"].T - np.log(params["scales"].T)

    def sufficient_statistics(self, params, X, responsibilities):
        return {"sum": responsibilities.T @ X, "count": responsibilities.sum(axis=0)[:, None]}

    def m_step(self, params, statistics, free):
        return {"scales": statistics["sum"] / statistics["count"]}

    def moments(self, params):
        return params["scales"], params["scales"] ** 2

    def sample(self, params, states, rng):
        return rng.exponential(params["scales"][states])
