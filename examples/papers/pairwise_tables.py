"""Tables 1 to 3 and Fig. 5 of Gorynin et al., "Optimal filtering in hidden and pairwise Gaussian
Markov systems". Saves pairwise_gain.png.

The paper does not give its sampling in full. Here (a, b, c, d) is uniform among the correlations
that make a process, as do all their projections, with a >= 0.5 and b at least |c| and |d|.
"""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skstate.kalman import asymptotic_error, project, stationary_reversible

MODELS = {
    "HGMM-IN": "classic",
    "HGMM-CN": "correlated_noise",
    "PGMM-IN": "independent_noise",
    "PGMM-CN": "pairwise",
}


def cross_errors(theta: tuple) -> np.ndarray:
    """Rows are the filter's model and columns the true one, which each filter is projected from."""
    truths = [project(theta, structure) for structure in MODELS.values()]
    return np.array(
        [
            [asymptotic_error(true, project(true, structure), n_steps=100) for true in truths]
            for structure in MODELS.values()
        ]
    )


def draw_correlations(rng: np.random.Generator) -> tuple:
    while True:
        theta = tuple(rng.uniform([0.5, 0, -1, -1], 1))
        if theta[1] < max(abs(theta[2]), abs(theta[3])):
            continue
        try:
            for first, second in product(MODELS.values(), repeat=2):
                stationary_reversible(*project(project(theta, first), second))
        except ValueError:
            continue
        return theta


def show(title: str, values: np.ndarray, columns: list) -> None:
    print(f"\n{title}\n{pd.DataFrame(values, list(MODELS), columns).round(3)}")


def main(n_draws: int = 300) -> None:
    theta = (0.325, 0.25, 0.925, 0.025)
    show("Table 1", cross_errors(theta), list(MODELS))
    show("Table 2", np.array([project(theta, s) for s in MODELS.values()]), list("abcd"))

    rng = np.random.default_rng(0)
    errors = np.array([cross_errors(draw_correlations(rng)) for _ in range(n_draws)])
    show(f"Table 3, over {n_draws} draws", errors.mean(axis=0), list(MODELS))
    ratios = errors[:, 0, 3] / errors[:, 3, 3]
    standard_error = ratios.std() / np.sqrt(n_draws)
    print(f"\nClassic / pairwise error: {ratios.mean():.2f} ± {standard_error:.2f} (paper 1.216)")

    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.ecdf(ratios)
    axes.set(xscale="log", xlabel="error of HGMM-IN / error of PGMM-CN", ylabel="share of models")
    figure.savefig("pairwise_gain.png", dpi=110)


if __name__ == "__main__":
    main()
