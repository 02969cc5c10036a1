"""How far to trust each estimate, and how large the error then is, learnt from trials.

Both depend on the column and on the kind of gap. The kind is the linear smoother's own variance
there, which grows with the distance to data and with the loss of the other columns. It is placed
among ``N_KINDS`` knots, from the easiest cells of the trials to the hardest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import nnls
from scipy.special import ndtr

from .._typing import Booleans, Floats, Integers

ESTIMATES = ("interpolation", "linear", "analog", "joined", "local")
INTERPOLATION, LINEAR, ANALOG, JOINED, LOCAL = range(5)
N_KINDS = 4
#: A column's own errors count as much as all the columns' once it has this many gaps of a kind.
POOLING = 12.0
#: The share by which errors are expected to be larger on later data than in the trials.
DRIFT = 0.08
#: The standard normal deviates at which the law of the errors is tabulated.
DEVIATES = np.linspace(0, 2.75, 23)
_GRID = np.linspace(0, 6, 241)
_DENSITY = np.exp(-(_GRID**2) / 2) * np.r_[0.5, np.ones(240)]


class Cells(NamedTuple):
    """Some cells, with what is known of each. ``estimates`` has a column for each estimate.

    ``analog_variance`` is that of the analog posterior, and the last two are usually about 1.
    """

    column: Integers
    estimates: Floats
    variance: Floats
    analog_variance: Floats
    liveliness: Floats
    surprisal: Floats


@dataclass(frozen=True)
class Trust:
    """The arrays are by column, kind and estimate. ``ends`` are the log variances of the end knots.

    An error is ``scale * base * shape(z)`` for a standard normal z. The base is a variance of the
    model, times the liveliness to the power ``response``.
    """

    ends: Floats
    weights: Floats
    errors: Floats
    response: Floats
    scale: Floats
    shape: Floats

    @classmethod
    def naive(cls, n_columns: int, weights: Floats) -> "Trust":
        """Fixed weights, and the Gaussian errors of the linear model."""
        size = (n_columns, N_KINDS)
        ends, errors = (
            np.tile([-10.0, 0.0], (n_columns, 1)),
            np.full((*size, len(weights) + 1), np.nan),
        )
        return cls(
            ends, np.tile(weights, (*size, 1)), errors, np.zeros(N_KINDS), np.ones(size), DEVIATES
        )

    def learn(self, cells: Cells, truth: Floats, share: Floats, usable: Booleans) -> "Trust":
        """``share`` is each cell's part of its gap. Only ``usable`` estimates count."""
        n_columns, logs = len(self.ends), np.log(cells.variance)
        members = [np.flatnonzero(cells.column == column) for column in range(n_columns)]
        ends = np.array(
            [np.quantile(logs[own if len(own) > 5 else ...], [0.02, 0.98]) for own in members]
        )
        trust = replace(self, ends=ends + np.array([0, 1e-6]))
        hats, errors = trust._hats(cells), cells.estimates - truth[:, None]
        gaps = np.array([share[own] @ hats[own] for own in members])
        if usable.sum() > 1:
            # A gap that nothing fills well says little about which estimate to prefer.
            reachable = np.empty(len(truth))
            for own in filter(len, members):
                reachable[own] = uniform_filter1d(np.abs(errors[own][:, usable]), 31, axis=0).min(
                    axis=1
                )
            unit = np.sqrt(np.sqrt(cells.variance) * (reachable + 0.1 * np.sqrt(cells.variance)))
            relative = errors[:, usable] / unit[:, None]
            weights = np.zeros(self.weights.shape)
            weights[..., usable] = np.stack(
                [
                    _weigh(relative, hat, members, n, usable)
                    for hat, n in zip(hats.T, gaps.T, strict=True)
                ],
                axis=1,
            )
            # The analog is never silent, so that K and sigma can always be compared.
            voice, least = (JOINED, 0.02) if usable[JOINED] else (ANALOG, 0.005)
            weights = (1 - least) * weights + least * np.eye(len(ESTIMATES))[voice]
            trust = replace(trust, weights=weights)
        final = trust.mean(cells) - truth
        squares = np.column_stack([np.where(usable, errors, np.nan), final]) ** 2
        with np.errstate(invalid="ignore"):
            table = np.array(
                [hats[own].T @ squares[own] / hats[own].sum(axis=0)[:, None] for own in members]
            )
        return replace(trust, errors=np.sqrt(table))._calibrate(
            cells, np.abs(final), hats, members, gaps
        )

    def mean(self, cells: Cells) -> Floats:
        return np.einsum("ne,ne->n", self._weights(cells), cells.estimates)

    def size(self, cells: Cells) -> Floats:
        """The factor that turns ``shape`` into errors."""
        response = self._hats(cells) @ self.response
        return self._at(self.scale, cells) * self._base(cells) * cells.liveliness**response

    def deviate(self, normal: Floats) -> Floats:
        """The error, before its size, at the quantile that a standard normal value is at."""
        beyond = np.maximum(np.abs(normal) / DEVIATES[-1], 1)
        return np.sign(normal) * np.interp(np.abs(normal), DEVIATES, self.shape) * beyond

    @property
    def spread(self) -> float:
        """The standard deviation of ``deviate``."""
        return float(np.sqrt(self.deviate(_GRID) ** 2 @ _DENSITY / _DENSITY.sum()))

    def _position(self, cells: Cells) -> Floats:
        least, most = self.ends[cells.column].T
        return np.clip((np.log(cells.variance) - least) / (most - least), 0, 1) * (N_KINDS - 1)

    def _hats(self, cells: Cells) -> Floats:
        return np.maximum(1 - np.abs(self._position(cells)[:, None] - np.arange(N_KINDS)), 0)

    def _at(self, table: Floats, cells: Cells) -> Floats:
        position = self._position(cells)
        below = np.minimum(position.astype(np.int64), N_KINDS - 2)
        part = (position - below).reshape(-1, *[1] * (table.ndim - 2))
        return (1 - part) * table[cells.column, below] + part * table[cells.column, below + 1]

    def _weights(self, cells: Cells) -> Floats:
        """Where the data is unlike the catalog, weight passes to the linear estimate."""
        weights = self._at(self.weights, cells)
        weights[:, ANALOG:] /= np.maximum(cells.surprisal[:, None] / 1.5, 1) ** 2
        weights[:, LINEAR] += 1 - weights.sum(axis=1)
        return weights

    def _base(self, cells: Cells) -> Floats:
        """The more the analog alone is trusted, the more its own doubt counts."""
        share = self._weights(cells) @ [0, 0, 0.7, 0.3, 0.7]
        return np.sqrt(cells.variance ** (1 - share) * cells.analog_variance**share)

    def _calibrate(
        self, cells: Cells, errors: Floats, hats: Floats, members: Sequence[Integers], gaps: Floats
    ) -> "Trust":
        relative, powers = errors / self._base(cells) + 1e-9, np.linspace(0, 1, 5)
        response, scale = np.zeros(N_KINDS), np.ones(gaps.shape)
        for kind, hat in enumerate(hats.T + 1e-9):
            # The likeliest under a Laplace law.
            sizes = cells.liveliness[:, None] ** powers
            cost = hat @ np.log(sizes) / hat.sum() + np.log(hat @ (relative[:, None] / sizes))
            response[kind], ratio = powers[cost.argmin()], relative / sizes[:, cost.argmin()]
            pooled = np.average(ratio, weights=hat)
            own = np.array(
                [np.average(ratio[i], weights=hat[i]) if len(i) else pooled for i in members]
            )
            scale[:, kind] = (gaps[:, kind] * own + POOLING / 2 * pooled) / (
                gaps[:, kind] + POOLING / 2
            )
        trust = replace(self, response=response, scale=scale)
        # The scales were fitted to these very errors, which flatters them where gaps are few.
        allowance = 1 + DRIFT + min(scale.size / gaps.sum(), 0.5)
        shape = np.quantile(errors / trust.size(cells), 2 * ndtr(DEVIATES) - 1) * allowance
        return replace(trust, shape=np.maximum(shape, 0.05 * DEVIATES) * (DEVIATES > 0))


def _weigh(
    errors: Floats, hat: Floats, members: Sequence[Integers], gaps: Floats, usable: Booleans
) -> Floats:
    """For each column, the convex weights with the least Huber loss on one kind of gap."""
    weights = np.full((len(members), errors.shape[1]), 1 / errors.shape[1])
    # Few gaps flatter whatever is fitted to them, and later data is less like the catalog than
    # the trials were. So the analog estimates are charged an error of their own.
    family, luck = (
        np.arange(len(ESTIMATES))[usable] >= ANALOG,
        2 / (gaps.sum() / np.sqrt(len(gaps)) + 2),
    )
    charge = (DRIFT + luck) * np.outer(family, family) + 0.01 * np.eye(len(family))
    for _ in range(6):
        grams = np.zeros((len(members), errors.shape[1], errors.shape[1]))
        for column, own in enumerate(members):
            counted = own[hat[own] > 0]
            if len(counted):
                blend = np.abs(errors[counted] @ weights[column])
                corner = np.average(blend, weights=hat[counted]) + 1e-12
                emphasis = hat[counted] / np.maximum(blend, corner) / corner / hat[counted].sum()
                grams[column] = errors[counted].T * emphasis @ errors[counted]
        pooled = np.tensordot(gaps, grams, 1) / max(gaps.sum(), 1e-9)
        weights = np.array(
            [
                _convex(n * gram + POOLING * pooled, charge)
                for n, gram in zip(gaps, grams, strict=True)
            ]
        )
    return weights


def _convex(gram: Floats, charge: Floats) -> Floats:
    """Minimise w' G w over non-negative weights that sum to 1, with a relative charge added."""
    size = np.sqrt(gram.diagonal() + 1e-12 * gram.trace() + 1e-100)
    root = np.linalg.cholesky(gram / size / size[:, None] + charge)
    weights = nnls(root.T, np.linalg.solve(root, size.min() / size))[0] / size
    # A small weight is mostly chance, and on a poor estimate it can do much harm.
    weights[weights < 0.06 * weights.sum()] = 0
    return weights / weights.sum()
