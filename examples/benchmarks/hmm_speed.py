"""Time DiscreteHMM beside the faster of hmmlearn and jitted dynamax, in float64, on 8 symbols.

One of our iterations is three EM steps, so EM is timed for each pass over the data: a whole fit,
divided by the number of its E steps.
"""

import warnings
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np
from dynamax.hidden_markov_model import hmm_posterior_mode, hmm_smoother
from hmmlearn.hmm import CategoricalHMM
from timing import best_times

from skstate import DiscreteHMM
from skstate.hmm._learning import Learning

jax.config.update("jax_enable_x64", True)


def dynamax_calls(params: dict, cube: np.ndarray) -> dict[str, Callable]:
    start, transition, logs = (
        params["start"],
        params["transition"],
        jax.numpy.log(params["emission"].T),
    )

    def smooth(symbols: jax.Array) -> jax.Array:
        return hmm_smoother(start, transition, logs[symbols]).smoothed_probs

    def counts(symbols: jax.Array) -> tuple:
        posterior = hmm_smoother(start, transition, logs[symbols])
        return posterior.trans_probs, jax.ops.segment_sum(posterior.smoothed_probs, symbols, 8)

    def decode(symbols: jax.Array) -> jax.Array:
        return hmm_posterior_mode(start, transition, logs[symbols])

    def compiled(function: Callable) -> Callable:
        if len(cube) == 1:
            single = jax.jit(function)
            return lambda: jax.block_until_ready(single(cube[0, :, 0]))
        batched = jax.jit(jax.vmap(function))
        return lambda: jax.block_until_ready(batched(cube[..., 0]))

    return {"smoothing": compiled(smooth), "EM step": compiled(counts), "Viterbi": compiled(decode)}


def compare(n_states: int, n_sequences: int, n_steps: int) -> None:
    rng = np.random.default_rng(0)
    params = {
        "start": rng.dirichlet(np.ones(n_states)),
        "transition": rng.dirichlet(np.ones(n_states), n_states),
        "emission": rng.dirichlet(np.ones(8), n_states),
    }
    cube = rng.integers(8, size=(n_sequences, n_steps, 1))
    X, lengths = cube.reshape(-1, 1), [n_steps] * n_sequences
    ours, learner = (
        DiscreteHMM.from_params(**params),
        DiscreteHMM(n_states, init=params, max_iter=3, tol=0),
    )
    given = X if n_sequences == 1 else cube

    def peer() -> CategoricalHMM:
        model = CategoricalHMM(n_states, implementation="scaling", init_params="", n_iter=1)
        model.startprob_, model.transmat_, model.emissionprob_ = (v.copy() for v in params.values())
        return model

    with mock.patch.object(
        Learning, "expect", autospec=True, side_effect=Learning.expect
    ) as expect:
        learner.fit(given)
    theirs, proba = dynamax_calls(params, cube), ours.predict_proba(given).reshape(len(X), -1)
    np.testing.assert_allclose(proba, peer().predict_proba(X, lengths), atol=1e-8)
    np.testing.assert_allclose(proba, np.reshape(theirs["smoothing"](), proba.shape), atol=1e-8)
    tasks = {
        "smoothing": (
            lambda: ours.predict_proba(given),
            lambda: peer().predict_proba(X, lengths),
            1,
        ),
        "EM step": (lambda: learner.fit(given), lambda: peer().fit(X, lengths), expect.call_count),
        "Viterbi": (lambda: ours.decode(given), lambda: peer().predict(X, lengths), 1),
    }
    for task, (mine, hmmlearn, passes) in tasks.items():
        times = best_times({"ours": mine, "hmmlearn": hmmlearn, "dynamax": theirs[task]}, 3)
        own = times.pop("ours") / passes
        fastest = min(times, key=times.get)
        size = f"{n_states} states, {n_sequences:,} x {n_steps:,} steps"
        print(
            f"{size:34} {task:10} {own:7.3f} s {times[fastest] / own:5.1f} x {fastest}", flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # neither side is meant to converge
    for sizes in [(4, 1, 1_000_000), (16, 1, 200_000), (64, 1, 50_000), (4, 10_000, 30)]:
        compare(*sizes)
