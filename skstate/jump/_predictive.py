"""The predictive distribution of a switching model's observations: a mixture over its branches.

Without lags that is exact. With them the mixture is over every path of regimes, so the earlier rows
are simulated, and only each step's own branch and noise are integrated: Rao-Blackwellisation.
"""

from dataclasses import dataclass

import numpy as np

from .._core.predictive import mixture_quantile
from .._saving.records import saved
from .._typing import Floats, Integers
from ._parameters import SwitchingParameters

#: The number of simulated paths of a model with lags, and the most numbers that those may hold.
MIN_PATHS = 100
MAX_PATHS = 10_000
MAX_ENTRIES = 2**22


@saved("jump.predictive")
@dataclass(frozen=True)
class SwitchingPredictive:
    """See `Predictive`. The arrays have a leading axis of sequences, and are of each one's end."""

    model: SwitchingParameters
    #: Of each (regime, countdown).
    probabilities: Floats
    window_mean: Floats
    window_cov: Floats
    #: (n_sequences, n_steps, n_covariates): those of the future steps.
    covariates: Floats

    def quantile(self, q: float) -> Floats:
        sequences = np.arange(len(self.probabilities))
        if not self.model.dimensions.n_lags:
            return self._quantiles(q, sequences, n_paths=1)
        chain = self.model.chain
        affordable = MAX_ENTRIES // (chain.sojourn.size * len(chain.start))
        n_paths = int(np.clip(affordable, MIN_PATHS, MAX_PATHS))
        return np.concatenate([self._quantiles(q, each, n_paths) for each in sequences[:, None]])

    def _quantiles(self, q: float, sequences: Integers, n_paths: int) -> Floats:
        """The arrays here have leading axes of the sequences and of their paths."""
        model = self.model
        dimensions = model.dimensions
        weights, covariances = model.observation_regressions
        scales = np.tile(np.sqrt(np.einsum("baa->ab", covariances)), n_paths)
        freedom = None if model.freedom is None else np.tile(model.freedom, n_paths)
        rng = np.random.default_rng(0)  # the same for every q, so that quantiles never cross
        probabilities = np.repeat(self.probabilities[sequences, None], n_paths, axis=1)
        past = self._first_lags(sequences, n_paths, rng)
        quantiles = []
        for covariates in self.covariates[sequences].transpose(1, 0, 2):
            joint = self._advance(probabilities, covariates)
            known = np.column_stack(
                [np.ones(len(sequences)), covariates[:, : dimensions.n_controls]]
            )
            means = np.einsum("bar,sr->sab", weights[..., : dimensions.n_known], known)[:, :, None]
            means = means + np.einsum("bar,spr->sapb", weights[..., dimensions.n_known :], past)
            shares = joint.sum(axis=3).reshape(len(sequences), 1, -1) / n_paths
            flat_means = means.reshape(*means.shape[:2], -1)
            quantiles.append(mixture_quantile(q, shares, flat_means, scales, freedom))
            if dimensions.n_lags:
                joint, rows = self._draw_rows(joint, means, rng)
                past = np.concatenate([rows, past], axis=2)[..., : past.shape[2]]
            probabilities = np.einsum(
                "spbd,bk->spkd", joint, np.eye(dimensions.n_regimes)[dimensions.branch_regimes]
            )
        return np.stack(quantiles, axis=1)

    def _first_lags(self, sequences: Integers, n_paths: int, rng: np.random.Generator) -> Floats:
        """The past rows of the first future step, drawn where they were missing."""
        n_cells = self.window_mean.shape[1] - self.model.dimensions.n_observed
        variances, axes = np.linalg.eigh(self.window_cov[sequences])
        noise = (
            rng.standard_normal((n_paths, variances.shape[1])) * np.sqrt(variances.clip(0))[:, None]
        )
        return (self.window_mean[sequences, None] + noise @ axes.transpose(0, 2, 1))[..., :n_cells]

    def _advance(self, probabilities: Floats, covariates: Floats) -> Floats:
        """From one step's (regime, countdown) to the next one's (branch, countdown)."""
        _, transitions, sojourn, branch_index = self.model.chain_at(covariates).arrays(slice(None))
        renewals = probabilities[..., :1] * transitions[:, None]
        pairs = renewals[..., None] * sojourn
        regimes = np.arange(len(sojourn))
        pairs[:, :, regimes, regimes, :-1] += probabilities[..., 1:]
        if self.model.dimensions.pair_dependent:
            return pairs.reshape(*pairs.shape[:2], branch_index.size, -1)
        return pairs.sum(axis=2)

    def _draw_rows(
        self, joint: Floats, means: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw each path's branch and row. Gives ``joint`` given that branch, and the rows."""
        shares = joint.sum(axis=3)
        cumulative = shares.cumsum(axis=2)
        branch = np.sum(
            cumulative < rng.random((*shares.shape[:2], 1)) * cumulative[..., -1:], axis=2
        )
        chosen = np.eye(shares.shape[2])[branch]
        roots = np.linalg.cholesky(self.model.observation_regressions.covariances)[branch]
        noise = (roots @ rng.standard_normal((*roots.shape[:-1], 1)))[..., 0]
        if self.model.freedom is not None:
            freedom = self.model.freedom[branch, None]
            noise /= np.sqrt(rng.chisquare(freedom) / freedom)
        rows = np.einsum("sapb,spb->spa", means, chosen) + noise
        return joint * (chosen / np.maximum(shares, 1e-300))[..., None], rows
