"""Cross-validation of the regression's shrinkage, by coordinate descent on a grid."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._typing import Booleans, Floats
from .regression import Shrinkage, ridge_regression, shrink_covariance

#: A ridge is given as a multiple of the number of rows.
RIDGE_GRID = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1, 100)
DECORRELATION_GRID = (0.0, 1e-3, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95)
RANK_GRID = (1, 2, 4, 8, 16, 32)
#: There are at least so many features for each factor.
FEATURES_PER_FACTOR = 4
#: The search starts from these, with no factor, and goes over every parameter so many times.
FIRST_RIDGE = 1e-2
FIRST_DECORRELATION = 0.2
N_SWEEPS = 2
#: The search for factors starts from this.
FACTOR_DECORRELATION = 0.8
#: The decorrelation when there are too few rows to cross-validate.
DEFAULT_DECORRELATION = 0.5
#: The validation loss may rescale the covariance by no less than this, so that it stays finite.
MIN_VALIDATION_SCALE = 1e-3


def choose_shrinkage(folds: list[Floats], n_features: int) -> Shrinkage:
    """``folds`` are the Gram matrices of the folds."""
    total = np.sum(folds, axis=0)
    folds = [fold for fold in folds if 0 < fold[0, 0] < total[0, 0] - 1]
    if not folds:
        return Shrinkage(float(n_features), False, DEFAULT_DECORRELATION)
    n_rows = float(total[0, 0])
    grids: dict[str, list] = {"ridge": [n_rows * ridge for ridge in RIDGE_GRID]}
    validation = _CrossValidation(total, folds, n_features)
    best = Shrinkage(n_rows * FIRST_RIDGE, False, 0.0)
    if n_features > 1:
        best = best._replace(decorrelation=FIRST_DECORRELATION)
        grids = {"decorrelation": list(DECORRELATION_GRID), **grids, "shared": [False, True]}
    for _ in range(N_SWEEPS):
        for name, grid in grids.items():
            best = _descend(validation, best, name, grid)
    # Factors pay only if the rest is shrunk hard, which no move of one parameter would show.
    ranks = [rank for rank in RANK_GRID if rank * FEATURES_PER_FACTOR <= n_features]
    if ranks:
        factored = best._replace(rank=ranks[0], decorrelation=FACTOR_DECORRELATION)
        factored = _descend(validation, factored, "rank", ranks)
        factored = _descend(validation, factored, "decorrelation", grids["decorrelation"])
        best = min(best, factored, key=validation.loss)
    return best


def choose_shrinkage_without(folds: list[Floats], ignored: Booleans) -> Shrinkage:
    """That which `choose_shrinkage` finds for the other features."""
    n_blocks = (len(folds[0]) - 1) // len(ignored)
    terms = np.append(True, np.tile(~ignored, n_blocks))
    folds = [fold[np.ix_(terms, terms)] for fold in folds]
    shrinkage = choose_shrinkage(folds, int(np.sum(~ignored)))
    return shrinkage._replace(unshared=tuple(np.flatnonzero(ignored)))


def _descend(validation: "_CrossValidation", best: Shrinkage, name: str, grid: list) -> Shrinkage:
    """Move one parameter along its grid for as long as the loss falls."""
    place = grid.index(getattr(best, name))
    for onwards in (grid[place + 1 :], grid[:place][::-1]):
        for value in onwards:
            candidate = best._replace(**{name: value})
            if not validation.loss(candidate) < validation.loss(best) - 1e-9:
                break
            best = candidate
    return best


class _CrossValidation:
    """Remembers each regression and each loss, since the search comes back to them."""

    def __init__(self, total: Floats, folds: list[Floats], n_features: int) -> None:
        self.total = total
        self.folds = folds
        self.n_features = n_features
        self.regressions: dict[Shrinkage, list[tuple[Floats, Floats]]] = {}
        self.losses: dict[Shrinkage, float] = {}

    def loss(self, shrinkage: Shrinkage) -> float:
        """Twice the negative log-likelihood of a held-out row, up to a constant.

        A common scale of the covariances is profiled out, so that only their shape is compared.
        """
        if shrinkage not in self.losses:
            n_rows = mahalanobis = log_det = 0.0
            for fold, (covariance, scatter) in zip(self.folds, self._fit(shrinkage), strict=True):
                cholesky = cho_factor(shrink_covariance(covariance, shrinkage), check_finite=False)
                mahalanobis += cho_solve(cholesky, scatter, check_finite=False).trace()
                log_det += 2 * fold[0, 0] * np.log(cholesky[0].diagonal()).sum()
                n_rows += fold[0, 0]
            scale = max(mahalanobis / (self.n_features * n_rows), MIN_VALIDATION_SCALE)
            self.losses[shrinkage] = log_det / n_rows + self.n_features * np.log(scale)
        return self.losses[shrinkage]

    def _fit(self, shrinkage: Shrinkage) -> list[tuple[Floats, Floats]]:
        """For each fold, the covariance fitted without it, and the scatter of its own residuals."""
        key = shrinkage._replace(decorrelation=0.0, rank=0)
        if key not in self.regressions:
            self.regressions[key] = []
            for fold in self.folds:
                slopes, offset, covariance = ridge_regression(
                    self.total - fold, self.n_features, key
                )
                to_residual = np.hstack([-offset[:, None], np.eye(self.n_features), -slopes])
                self.regressions[key].append((covariance, to_residual @ fold @ to_residual.T))
        return self.regressions[key]
