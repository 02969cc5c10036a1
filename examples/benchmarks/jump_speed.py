"""JumpFilter beside a bootstrap particle filter on stochastic volatility, for error and time, and
beside statsmodels' MarkovRegression.
"""

import warnings

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from timing import best_times

from skstate import JumpFilter

PERSISTENCE, RNG = 0.9, np.random.default_rng(1)
SHOCK = np.sqrt(1 - PERSISTENCE**2)


def volatility(n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns, and their log-variance: an autoregression of variance 1."""
    level = lfilter([SHOCK], [1, -PERSISTENCE], RNG.normal(size=n_steps + 100))[100:]
    return (np.exp(level / 2) * RNG.normal(size=n_steps))[:, None], level


def particle_filter(returns: np.ndarray, count: int = 1000) -> np.ndarray:
    """It knows the true equations, which JumpFilter has to learn."""
    particles, means, marks = (
        RNG.normal(size=count),
        np.empty(len(returns)),
        np.arange(count) / count,
    )
    for t, (value,) in enumerate(returns):
        weights = np.exp(-0.5 * (particles + value**2 * np.exp(-particles)))
        weights /= weights.sum()
        means[t] = weights @ particles
        chosen = np.searchsorted(weights.cumsum(), marks + RNG.random() / count).clip(max=count - 1)
        particles = PERSISTENCE * particles[chosen] + SHOCK * RNG.normal(size=count)
    return means


def against_particles() -> None:
    model, (X, y) = JumpFilter(7, random_state=0).fit(*volatility(20_000)), volatility(20_000)
    calls = {"JumpFilter": lambda: model.predict(X), "1,000 particles": lambda: particle_filter(X)}
    errors, times = (
        {name: np.mean((call() - y) ** 2) for name, call in calls.items()},
        best_times(calls),
    )
    for name, took in times.items():
        print(f"{name:16} MSE {errors[name]:.3f}, {took:.3f} s, {max(times.values()) / took:.0f} x")
    longer = volatility(200_000)[0]
    times = best_times({"short": lambda: model.predict(X), "long": lambda: model.predict(longer)})
    print(f"Ten times the steps take {times['long'] / times['short']:.1f} times as long")


def against_statsmodels(n_steps: int = 20_000) -> None:
    true = JumpFilter.from_params(
        start=[0.5, 0.5],
        transition=[[0.95, 0.05], [0.1, 0.9]],
        observation_offset=[0, 1.5],
        observation_cov=[1, 2],
    )
    X = true.sample(n_steps, random_state=0)[0]
    peer = MarkovRegression(X[:, 0], 2, switching_variance=True)
    ours, theirs = JumpFilter(inference="smooth", random_state=0).fit(X), peer.fit()
    np.testing.assert_allclose(ours.score_samples(X).sum(), theirs.llf, atol=2)
    tasks = {
        "regime smoothing": (
            lambda: ours.predict_regime_proba(X),
            lambda: peer.smooth(theirs.params, return_raw=True),
        ),
        "the same, beside its results object": (
            lambda: ours.predict_regime_proba(X),
            lambda: peer.smooth(theirs.params, cov_type="none"),
        ),
        "fit, nine starts against one": (lambda: ours.fit(X), peer.fit),
    }
    for task, (mine, other) in tasks.items():
        times = best_times({"ours": mine, "peer": other}, 3)
        print(f"{task}: {times['ours']:.3f} s, {times['peer'] / times['ours']:.1f} x statsmodels")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peer's notes on convergence
    against_particles()
    against_statsmodels()
