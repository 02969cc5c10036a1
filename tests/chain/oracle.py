"""A finite chain by enumeration of all its paths."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax


class Paths:
    """Every path with its posterior weight, and what follows from them."""

    def __init__(self, start, transition, log_likelihoods):
        n_steps, n_states = log_likelihoods.shape
        self.paths = np.array(list(itertools.product(range(n_states), repeat=n_steps)))
        by_step = np.broadcast_to(transition, (n_steps, n_states, n_states))
        moves = by_step[np.arange(1, n_steps), self.paths[:, :-1], self.paths[:, 1:]]
        with np.errstate(divide="ignore"):
            log_transitions = np.log(moves).sum(axis=1)
            self.logs = np.log(start[self.paths[:, 0]]) + log_transitions
        self.logs += log_likelihoods[np.arange(n_steps), self.paths].sum(axis=1)
        self.total = logsumexp(self.logs)
        self.weights = softmax(self.logs)
        self.best = self.paths[self.logs.argmax()]
        self.probabilities = np.einsum("p,ptk->tk", self.weights, np.eye(n_states)[self.paths])


def random_chain(n_states, seed=0, zeros=False):
    """A start and a transition matrix; with ``zeros``, those of a left-to-right chain."""
    rng = np.random.default_rng(seed)
    start = rng.dirichlet(np.ones(n_states))
    transition = rng.dirichlet(np.ones(n_states), n_states)
    if zeros:
        start = np.eye(n_states)[0]
        transition = np.triu(np.tril(transition, 1))
    return start, transition / transition.sum(axis=1, keepdims=True)
