"""The lecture's example: a random-walk model tracks a noisy sine. Saves random_walk.png."""

import numpy as np
from matplotlib.figure import Figure

from skstate import PairwiseKalman

steps = np.arange(1, 51)
signal = np.sin(steps / 8)
X = (signal + np.random.default_rng(0).normal(0, 0.2**0.5, 50))[:, None]

# The lecture's standard normal is one step before the first row.
model = PairwiseKalman.from_state_space(
    transition=1,
    observation=1,
    transition_cov=0.02,
    observation_cov=0.2,
    initial_mean=0,
    initial_cov=1.02,
)
figure = Figure(figsize=(9, 3.2), layout="constrained")
for axes, inference in zip(figure.subplots(1, 2, sharey=True), ["filter", "smooth"], strict=True):
    estimate = model.set_params(inference=inference).predict(X)[:, 0]
    lower, upper = model.predict_interval(X, coverage=0.99)
    axes.fill_between(steps, lower[:, 0], upper[:, 0], alpha=0.2, lw=0, label="99% interval")
    axes.plot(steps, estimate, label="estimate")
    axes.plot(steps, signal, "k--", lw=1, label="signal")
    axes.plot(steps, X, "k.", label="observed")
    axes.set(title=inference, xlabel="step")
    print(f"{inference}: RMSE {np.sqrt(np.mean((estimate - signal) ** 2)):.3f}")
axes.legend()
figure.savefig("random_walk.png", dpi=110)
