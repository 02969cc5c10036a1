"""A finite chain by enumeration of all its paths."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax


class Paths:
    def __init__(self, start, transition, logs):
        self.count = len(start)
        self.paths = np.array(list(itertools.product(range(self.count), repeat=len(logs))))
        with np.errstate(divide="ignore"):
            moves = np.log(transition[self.paths[:, :-1], self.paths[:, 1:]]).sum(axis=1)
            self.logs = np.log(start[self.paths[:, 0]]) + moves
        self.logs += logs[np.arange(len(logs)), self.paths].sum(axis=1)
        self.total, self.weights = logsumexp(self.logs), softmax(self.logs)
        self.best = self.paths[self.logs.argmax()]
        self.probabilities = np.einsum("p,ptk->tk", self.weights, np.eye(self.count)[self.paths])


def random_chain(count, seed=0, zeros=False):
    rng = np.random.default_rng(seed)
    start, transition = rng.dirichlet(np.ones(count)), rng.dirichlet(np.ones(count), count)
    if zeros:
        start, transition = np.eye(count)[0], np.triu(np.tril(transition, 1))
    return start, transition / transition.sum(axis=1, keepdims=True)
