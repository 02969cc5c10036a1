"""The analog HMM written out densely from the paper's equations, sharing no code with skstate."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


class DenseAnalogHMM:
    def __init__(self, trajectories, n_neighbors, sigma, n_lags, noise, kernel=None):
        everything = np.vstack(trajectories)
        center = everything.mean(axis=0)
        scale = everything.std(axis=0)
        values = []
        windows = []
        successor = {}
        for trajectory in trajectories:
            for t in range(n_lags, len(trajectory)):
                if t + 1 < len(trajectory):
                    successor[len(values)] = len(values) + 1
                values.append(trajectory[t])
                windows.append(((trajectory[t - n_lags : t + 1] - center) / scale).ravel())
        self.values = np.array(values)
        self.noise = noise
        self.transition = np.zeros((len(values), len(values)))
        for state, window in enumerate(windows):
            ranked = sorted((np.linalg.norm(window - windows[a]), a) for a in successor)
            distances, analogs = map(np.array, zip(*ranked[:n_neighbors], strict=True))
            bandwidth = {"std": distances.std(), "median": np.median(distances)}.get(sigma, sigma)
            scaled = distances / bandwidth
            weights = kernel(scaled) if kernel else np.exp(-(scaled**2) / 2)
            self.transition[state, analogs + 1] = weights / weights.sum()
        with np.errstate(divide="ignore"):
            self.log_transition = np.log(self.transition)

    def log_emission(self, X):
        log_likelihoods = np.zeros((len(X), len(self.values)))
        for t, row in enumerate(X):
            seen = ~np.isnan(row)
            if seen.any():
                distribution = multivariate_normal(row[seen], self.noise[np.ix_(seen, seen)])
                log_likelihoods[t] = distribution.logpdf(self.values[:, seen])
        return log_likelihoods

    def forward_backward(self, X):
        """Filtered and smoothed probabilities, and the log-likelihood of each prefix."""
        emission = self.log_emission(X)
        alpha = emission - np.log(len(self.values))
        beta = np.zeros_like(emission)
        for t in range(1, len(X)):
            alpha[t] = emission[t] + logsumexp(alpha[t - 1][:, None] + self.log_transition, axis=0)
        for t in range(len(X) - 2, -1, -1):
            beta[t] = logsumexp(self.log_transition + emission[t + 1] + beta[t + 1], axis=1)
        prefix = logsumexp(alpha, axis=1)
        return np.exp(alpha - prefix[:, None]), np.exp(alpha + beta - prefix[-1]), prefix

    def viterbi(self, X):
        emission = self.log_emission(X)
        score = emission[0]
        pointers = []
        for row in emission[1:]:
            options = score[:, None] + self.log_transition
            pointers.append(options.argmax(axis=0))
            score = options.max(axis=0) + row
        path = [score.argmax()]
        for pointer in reversed(pointers):
            path.append(pointer[path[-1]])
        return np.array(path[::-1])

    def enumerate(self, X):
        """Every path, and its joint log probability with X."""
        paths = np.array(list(itertools.product(range(len(self.values)), repeat=len(X))))
        weight = self.log_emission(X)[np.arange(len(X)), paths].sum(axis=1)
        weight += self.log_transition[paths[:, :-1], paths[:, 1:]].sum(axis=1)
        return paths, weight - np.log(len(self.values))

    def moments(self, probabilities):
        mean = probabilities @ self.values
        offsets = self.values[None] - mean[:, None]
        return mean, np.einsum("ti,tia,tib->tab", probabilities, offsets, offsets)
