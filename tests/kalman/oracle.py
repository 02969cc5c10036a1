"""A pairwise model as one dense Gaussian over all its steps, sharing no code with skstate."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def random_covariance(rng, size, rank=None, lead=()):
    root = rng.normal(size=(*lead, size, rank or size + 2))
    return root @ np.swapaxes(root, -1, -2) / root.shape[-1]


def random_params(seed, m=3, q=2, n_lags=1, n_controls=0, n_steps=None, rank=None):
    rng = np.random.default_rng(seed)
    lead = () if n_steps is None else (n_steps,)
    width = m + q * n_lags
    return {
        "transition": rng.normal(size=(*lead, m + q, width)) * 0.6 / np.sqrt(width),
        "noise_cov": random_covariance(rng, m + q, rank, lead),
        "offset": rng.normal(size=(*lead, m + q)),
        "control": rng.normal(size=(*lead, m + q, n_controls)) if n_controls else None,
        "initial_mean": rng.normal(size=m + q),
        "initial_cov": random_covariance(rng, m + q),
        "n_components": m,
    }


class DensePairs:
    def __init__(self, params, n_steps, controls=None):
        self.m = params["n_components"]
        self.d = len(params["initial_mean"])
        self.n_steps = n_steps
        m = self.m
        d = self.d

        def at(name, t, rank):
            return params[name][t] if np.ndim(params[name]) > rank else params[name]

        # z = links @ z + shift + noise, solved for all the steps at once.
        links = np.zeros((n_steps, d, n_steps, d))
        shift = [params["initial_mean"]]
        for t in range(1, n_steps):
            transition = at("transition", t, 2)
            links[t, :, t - 1] = transition[:, :d]
            for lag, start in enumerate(range(d, transition.shape[1], d - m), start=2):
                links[t, :, max(t - lag, 0), m:] += transition[:, start : start + d - m]
            push = 0 if controls is None else at("control", t, 2) @ controls[t]
            shift.append(at("offset", t, 1) + push)
        noise = block_diag(
            params["initial_cov"], *(at("noise_cov", t, 2) for t in range(1, n_steps))
        )
        solve = np.linalg.inv(np.eye(n_steps * d) - links.reshape(n_steps * d, -1))
        self.mean = solve @ np.concatenate(shift)
        self.covariance = solve @ noise @ solve.T

    def given(self, X, y=None, until=None):
        """Mean (steps, d), covariance (steps, d, steps, d) and log density, given rows < until."""
        cells = np.hstack([np.full((len(X), self.m), np.nan) if y is None else y, X])[
            :until
        ].ravel()
        seen = np.flatnonzero(~np.isnan(cells))
        mean = self.mean
        covariance = self.covariance
        log_density = 0.0
        if len(seen):
            among = covariance[np.ix_(seen, seen)]
            log_density = multivariate_normal(mean[seen], among).logpdf(cells[seen])
            gain = np.linalg.solve(among, covariance[seen]).T
            mean = mean + gain @ (cells[seen] - mean[seen])
            covariance = covariance - gain @ covariance[seen]
        shape = (self.n_steps, self.d)
        return mean.reshape(shape), covariance.reshape(shape * 2), log_density
