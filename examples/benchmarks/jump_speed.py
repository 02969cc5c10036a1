"""JumpFilter beside a bootstrap particle filter, and beside statsmodels' MarkovRegression."""

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from timing import compare, report

from skstate import JumpFilter

PERSISTENCE = 0.9
RNG = np.random.default_rng(1)
SHOCK = np.sqrt(1 - PERSISTENCE**2)


def volatility(n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns, and their log-variance: an autoregression of variance 1."""
    level = lfilter([SHOCK], [1, -PERSISTENCE], RNG.normal(size=n_steps + 100))[100:]
    return (np.exp(level / 2) * RNG.normal(size=n_steps))[:, None], level


def particle_filter(returns: np.ndarray, n_particles: int = 1000) -> np.ndarray:
    """It knows the true equations, which JumpFilter has to learn."""
    particles = RNG.normal(size=n_particles)
    means = np.empty(len(returns))
    strata = np.arange(n_particles) / n_particles
    for t, (value,) in enumerate(returns):
        weights = np.exp(-0.5 * (particles + value**2 * np.exp(-particles)))
        weights /= weights.sum()
        means[t] = weights @ particles
        points = strata + RNG.random() / n_particles
        chosen = np.searchsorted(weights.cumsum(), points).clip(max=n_particles - 1)
        particles = PERSISTENCE * particles[chosen] + SHOCK * RNG.normal(size=n_particles)
    return means


def against_particles() -> None:
    model = JumpFilter(7, random_state=0).fit(*volatility(20_000))
    X, y = volatility(20_000)
    ours, theirs = (np.mean((states - y) ** 2) for states in (model.predict(X), particle_filter(X)))
    np.testing.assert_allclose(ours, theirs, rtol=0.03)
    report("stochastic volatility, 7 learnt regimes", f"MSE {ours:.3f} against {theirs:.3f}")
    compare(
        "filtering 20,000 steps",
        lambda: model.predict(X),
        {"particles": lambda: particle_filter(X)},
        50,
        3,
    )


def against_statsmodels(n_steps: int = 20_000) -> None:
    true = JumpFilter.from_params(
        start=[0.5, 0.5],
        transition=[[0.95, 0.05], [0.1, 0.9]],
        observation_offset=[0, 1.5],
        observation_cov=[1, 2],
    )
    X = true.sample(n_steps, random_state=0)[0]
    peer = MarkovRegression(X[:, 0], 2, switching_variance=True)
    ours = JumpFilter(inference="smooth", random_state=0).fit(X)
    theirs = peer.fit()
    np.testing.assert_allclose(ours.score_samples(X).sum(), theirs.llf, atol=2)
    same = (
        ours.transition_[:, 0],
        ours.params_["observation_offset"],
        ours.params_["observation_cov"],
    )
    same = np.concatenate([np.ravel(each) for each in same])
    peer.initialize_known(ours.params_["start"])

    def smooth() -> object:
        return peer.smooth(same, return_raw=True).smoothed_marginal_probabilities

    # The peer's initial distribution is for the step before the first row, so early rows differ.
    np.testing.assert_allclose(ours.predict_regime_proba(X)[200:], smooth().T[200:], atol=1e-8)
    compare(
        "smoothing 2 regimes, 20,000 steps",
        lambda: ours.predict_regime_proba(X),
        {"statsmodels": smooth},
        5,
    )
    peer.initialize_steady_state()
    compare(
        "fitting them, nine starts against one",
        lambda: ours.fit(X),
        {"statsmodels": peer.fit},
        5,
        3,
    )


def run() -> None:
    against_particles()
    against_statsmodels()
