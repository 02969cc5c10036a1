"""DiscreteHMM beside the faster of hmmlearn and jitted dynamax, in float64, on 8 symbols.

Our EM step is a whole fit, checks and set-up included, over its number of passes through the data.
"""

from collections.abc import Callable

import jax
import numpy as np
from dynamax.hidden_markov_model import hmm_posterior_mode, hmm_smoother
from hmmlearn.hmm import CategoricalHMM
from timing import compare, em_steps

from skstate import DiscreteHMM

jax.config.update("jax_enable_x64", True)


def dynamax_calls(params: dict, cube: np.ndarray) -> dict[str, Callable]:
    start = params["start"]
    transition = params["transition"]
    log_emission = jax.numpy.log(params["emission"].T)

    def smooth(symbols: jax.Array) -> jax.Array:
        return hmm_smoother(start, transition, log_emission[symbols]).smoothed_probs

    def counts(symbols: jax.Array) -> tuple:
        posterior = hmm_smoother(start, transition, log_emission[symbols])
        return posterior.trans_probs, jax.ops.segment_sum(posterior.smoothed_probs, symbols, 8)

    def decode(symbols: jax.Array) -> jax.Array:
        return hmm_posterior_mode(start, transition, log_emission[symbols])

    def compiled(function: Callable) -> Callable:
        if len(cube) == 1:
            single = jax.jit(function)
            return lambda: jax.block_until_ready(single(cube[0, :, 0]))
        batched = jax.jit(jax.vmap(function))
        return lambda: jax.block_until_ready(batched(cube[..., 0]))

    return {"smoothing": compiled(smooth), "EM step": compiled(counts), "Viterbi": compiled(decode)}


def at_size(n_states: int, n_sequences: int, n_steps: int) -> None:
    rng = np.random.default_rng(0)
    params = {
        "start": rng.dirichlet(np.ones(n_states)),
        "transition": rng.dirichlet(np.ones(n_states), n_states),
        "emission": rng.dirichlet(np.ones(8), n_states),
    }
    cube = rng.integers(8, size=(n_sequences, n_steps, 1))
    X = cube.reshape(-1, 1)
    lengths = [n_steps] * n_sequences
    ours = DiscreteHMM.from_params(**params)
    learner = DiscreteHMM(n_states, init=params, pseudocount=0, max_iter=3, tol=0)
    given = X if n_sequences == 1 else cube

    def peer(n_iter: int = 1) -> CategoricalHMM:
        model = CategoricalHMM(
            n_states, implementation="scaling", init_params="", n_iter=n_iter, tol=0
        )
        model.startprob_, model.transmat_, model.emissionprob_ = (v.copy() for v in params.values())
        return model

    theirs = dynamax_calls(params, cube)
    proba = ours.predict_proba(given).reshape(len(X), -1)
    np.testing.assert_allclose(proba, peer().predict_proba(X, lengths), atol=1e-8)
    np.testing.assert_allclose(proba, np.reshape(theirs["smoothing"](), proba.shape), atol=1e-8)
    paths = ours.decode(given), peer().predict(X, lengths), theirs["Viterbi"]()
    best, *others = (path_score(params, cube[..., 0], path) for path in paths)  # paths may tie
    np.testing.assert_allclose(others, best, rtol=1e-12)
    # One of our iterations climbs from the same height, and no less far than two of theirs.
    heights = np.array(peer(n_iter=4).fit(X, lengths).monitor_.history) / len(X)
    np.testing.assert_allclose(learner.fit(given).history_[0], heights[0], rtol=1e-10)
    assert learner.history_[1] >= heights[2] - 1e-10

    tasks = {
        "smoothing": (
            lambda: ours.predict_proba(given),
            lambda: peer().predict_proba(X, lengths),
            2,
            1,
        ),
        "EM step": (
            lambda: learner.fit(given),
            lambda: peer().fit(X, lengths),
            2,
            em_steps(learner),
        ),
        "Viterbi": (lambda: ours.decode(given), lambda: peer().predict(X, lengths), 3, 1),
    }
    for task, (mine, hmmlearn, target, passes) in tasks.items():
        name = f"{task}, {n_states} states, {n_sequences:,} x {n_steps:,} steps"
        compare(name, mine, {"hmmlearn": hmmlearn, "dynamax": theirs[task]}, target, 3, passes)


def path_score(params: dict, symbols: np.ndarray, path: np.ndarray) -> float:
    path = np.reshape(path, symbols.shape)
    start, transition, emission = map(np.log, params.values())
    return (
        start[path[:, 0]].sum()
        + transition[path[:, :-1], path[:, 1:]].sum()
        + emission[path, symbols].sum()
    )


def run() -> None:
    for sizes in [(4, 1, 1_000_000), (16, 1, 200_000), (64, 1, 50_000), (4, 10_000, 30)]:
        at_size(*sizes)
