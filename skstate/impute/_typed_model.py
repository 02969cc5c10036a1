"""A model between its column types: from packed steps to answers, both in the caller's units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._core.continuous import Moments
from .._sequences.packed import Packed, sample_segments
from .._typing import Booleans, Floats, Integers
from ._columns import ColumnTypes, Samples, TypedTable, learn_classifier
from ._columns.bounds import Bounds
from ._columns.scaler import ColumnScaler
from ._model import Model

#: The classifiers learn from about so many rows, with the categories hidden in runs of 1, 3 and 9.
CLASSIFIER_ROWS = 2000
CLASSIFIER_MASK = np.repeat([False, True] * 3, [3, 1, 3, 3, 4, 9])
#: A forecast's quantiles are decoded in one more batch for every so many cells of its table.
BATCH_CELLS = 2**15


@dataclass(frozen=True)
class TypedModel:
    """``types`` encodes the features, and ``scaler`` standardises that for ``model``."""

    types: ColumnTypes
    scaler: ColumnScaler
    model: Model
    bounds: Bounds

    def moments(self, packed: Packed, causal: bool, full: bool) -> Moments:
        """The posterior of each step."""
        table = self.types.read(packed, causal)
        standard = self.model.moments(self.scaler.standardise(table.encoded), causal, full)
        return decode_moments(standard, table, self.scaler, self.bounds, table.encoded)

    def mean(self, packed: Packed, causal: bool) -> Floats:
        """The point estimate of each cell, which need not be whole."""
        table = self.types.read(packed, causal)
        mean, std = self._point(table, causal)
        return self.bounds.clip(table.moments(mean, std**2)[0])

    def fills(self, packed: Packed, causal: bool, strategy: str) -> Floats:
        """A valid value for each missing cell. What it gives for the others is of no use."""
        table = self.types.read(packed, causal)
        mean, std = self._point(table, causal, observed_too=False)
        std[packed.observed[:, self.types.feature_of]] = 0  # which spares those cells a quadrature
        return self.bounds.clip(table.fills(mean, std, strategy))

    def interval(self, packed: Packed, causal: bool, coverage: float) -> tuple[Floats, Floats]:
        """The central interval of each cell. That of a column that was empty has no end."""
        table = self.types.read(packed, causal)
        normal = ndtri(0.5 + coverage / 2) * np.array([-1.0, 1.0])
        quantiles_at = self.model.quantiles(self.scaler.standardise(table.encoded), causal)
        bounds = table.decode(self._restore(quantiles_at(normal), table))
        bounds[:, :, self._empty] = [[-np.inf], [np.inf]]
        return self.bounds.clip(bounds[:, 0]), self.bounds.clip(bounds[:, 1])

    def future_quantiles(self, packed: Packed, future: Integers, scores: Floats) -> Floats:
        """Of what would be observed at those steps: (*future.shape, n_scores, n_features).

        The scores, which are normal, are taken a few at a time, to bound the memory.
        """
        table = self.types.read(packed, causal=True)
        quantiles_at = self.model.quantiles(self.scaler.standardise(table.encoded), causal=True)
        found = []
        for normal in np.array_split(
            scores, min(len(scores), packed.values.size // BATCH_CELLS + 1)
        ):
            samples = _with_noise(quantiles_at(normal), self.model.observation_variance())
            found.append(table.decode(self._restore(samples, table))[future])
        return np.where(self._empty, np.nan, np.concatenate(found, axis=-2))

    def with_classifiers(self, training: Packed) -> ColumnTypes:
        """The types, with a classifier for each category that one improves."""
        categories = self.types.category_slots
        if not categories:
            return self.types
        others = np.setdiff1d(self.scaler.modelled, np.concatenate(categories))
        if not len(others):
            return self.types
        sample = training.at(sample_segments(training, CLASSIFIER_ROWS))
        truth = self.types.read(sample, causal=False).encoded
        hidden = np.resize(CLASSIFIER_MASK, len(sample))
        is_category = np.isin(np.arange(self.types.n_features), [each[0] for each in categories])
        masked = sample.masked(np.outer(hidden, is_category))
        mean = self._point(self.types.read(masked, causal=False), causal=False)[0]
        found = (learn_classifier(slots, others, truth, hidden, mean) for slots in categories)
        return replace(self.types, classifiers=tuple(filter(None, found)))

    def observation_variance(self) -> Floats:
        """What a sensor adds to the variance of each feature."""
        variance = self.scaler.restore_covariance(self.model.observation_variance()[None])[0]
        return self.types.decode_noise(np.diag(variance)).diagonal()

    def draw(self, packed: Packed, n_draws: int, rng: np.random.Generator) -> Floats:
        """Posterior paths, of shape (n_steps, n_draws, n_features)."""
        table = self.types.read(packed, causal=False)
        paths = self.model.draw(self.scaler.standardise(table.encoded), n_draws, rng)
        if isinstance(paths, Samples):
            draws = table.decode(self._restore(paths, table))
        else:
            restored = self.scaler.restore(paths, table.encoded).transpose(1, 0, 2)
            draws = np.stack([_decode_path(table, path) for path in restored], axis=1)
        draws = self.bounds.clip(draws)
        if self.model.noise is None:
            np.copyto(draws, packed.values[:, None], where=packed.observed[:, None])
        return draws

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The observations and the states of one new sequence."""
        nothing = Packed.single(np.full((n_steps, self.types.n_features), np.nan))
        table = self.types.read(nothing, causal=True)
        observations, states = (
            self.bounds.clip(_decode_path(table, self.scaler.restore(path)))
            for path in self.model.simulate(n_steps, rng)
        )
        return observations, states

    @property
    def _empty(self) -> Booleans:
        return self.scaler.empty[: self.types.n_features]

    def _point(
        self, table: TypedTable, causal: bool, observed_too: bool = True
    ) -> tuple[Floats, Floats]:
        standard = self.scaler.standardise(table.encoded)
        mean, std = self.model.point_estimate(standard, causal, observed_too)
        return self.scaler.restore(mean, table.encoded), self.scaler.restore_std(std)

    def _restore(self, samples: Samples, table: TypedTable) -> Samples:
        """From standard units to those of the encoded columns."""
        return Samples(
            self.scaler.restore(samples.mean, table.encoded),
            self.scaler.restore_std(samples.std),
            self.scaler.restore(samples.values, table.encoded),
            self.scaler.widen(samples.normal),
            samples.are_paths,
        )


def decode_moments(
    standard: Moments, table: TypedTable, scaler: ColumnScaler, bounds: Bounds, latest: Packed
) -> Moments:
    """From the model's moments to the features'. ``latest`` gives the unmodelled columns."""
    mean = scaler.restore(standard.mean, latest)
    mean, covariance = table.moments(mean, scaler.restore_covariance(standard.covariance))
    log_density = scaler.restore_log_density(standard.log_density, table.encoded)
    return Moments(bounds.clip(mean), covariance, log_density + table.log_jacobian())


def _with_noise(samples: Samples, variance: Floats) -> Samples:
    """Wider by a sensor's variance, in the same shape."""
    std = np.hypot(samples.std, np.sqrt(variance))
    factor = np.divide(std, samples.std, out=np.ones(std.shape), where=samples.std > 0)
    mean = samples.mean[:, None]
    return samples._replace(std=std, values=mean + factor[:, None] * (samples.values - mean))


def _decode_path(table: TypedTable, path: Floats) -> Floats:
    """The nearest valid values to one path of the encoded columns."""
    return table.fills(path, np.zeros(path.shape), "mean")
