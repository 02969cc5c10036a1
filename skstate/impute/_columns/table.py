"""The types of all the features together: one table in, the model's columns out, and back."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.continuous import variances
from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._typing import Booleans, Floats, Integers
from .angle import Angle
from .category import Category, Flags
from .classifier import LevelClassifier
from .nonnegative import NonNegative
from .observations import Memory, Observations
from .protocol import ColumnType, Context, Samples, median_of


@saved("types.all")
@dataclass(frozen=True)
class ColumnTypes:
    """``types`` serve the features that are not real.

    Each feature's first encoded column has the feature's own place, and any others follow them all.
    """

    n_features: int
    types: tuple[ColumnType, ...] = ()
    classifiers: tuple[LevelClassifier, ...] = ()

    @cached_property
    def slots(self) -> list[Integers]:
        """For each type, the places of its encoded columns."""
        slots = []
        end = self.n_features
        for each in self.types:
            n_more = each.width - len(each.columns)
            slots.append(np.append(each.columns, np.arange(end, end + n_more)))
            end += n_more
        return slots

    @cached_property
    def feature_of(self) -> Integers:
        """The feature that each encoded column stands for."""
        more = [np.repeat(each.columns[0], each.width - len(each.columns)) for each in self.types]
        return np.concatenate([np.arange(self.n_features), *more])

    @property
    def category_slots(self) -> list[Integers]:
        """For each category column, the places of its indicators."""
        found: list[Integers] = []
        for each, slots in zip(self.types, self.slots, strict=True):
            if isinstance(each, Flags):
                found.extend(slots[:, None])
            elif isinstance(each, Category) and len(each.levels) > 1:
                found.append(slots)
        return found

    @property
    def unordered(self) -> list[Angle | Category]:
        """The types whose errors are no differences, and have a unit of their own."""
        return [each for each in self.types if isinstance(each, Angle | Category)]

    @cached_property
    def slope(self) -> Floats:
        """See `ColumnType.slope`."""
        slope = np.ones(self.n_features)
        for each in self.types:
            slope[each.columns] = each.slope
        return slope

    @cached_property
    def intermittent(self) -> Booleans:
        """See `ColumnType.is_intermittent`; for each encoded column."""
        intermittent = np.zeros(self.n_features, bool)
        for each in self.types:
            intermittent[each.columns] = each.is_intermittent
        return intermittent[self.feature_of]

    @cached_property
    def has_logarithm(self) -> Booleans:
        """Which encoded columns are a power of a feature that is never negative."""
        found = np.zeros(len(self.feature_of), bool)
        for each in self.types:
            found[each.columns] = isinstance(each, NonNegative) and each.scale != "log"
        return found

    @cached_property
    def _correlated(self) -> Floats:
        """1 for the pairs of features whose encoded columns' correlation is also theirs."""
        monotone = np.ones(self.n_features)
        for each in self.types:
            monotone[each.columns] = each.is_monotone
        return np.maximum(np.outer(monotone, monotone), np.eye(self.n_features))

    def read(
        self, packed: Packed, causal: bool, memories: list[Memory] | None = None
    ) -> "TypedTable":
        """A table in the caller's units, or with ``memories`` one step of a stream."""
        contexts = []
        for number, each in enumerate(self.types):
            own = packed.with_values(packed.values[:, each.columns])
            observations = Observations(own, causal, None if memories is None else memories[number])
            violated = observations.once_seen(each.violations(observations))
            contexts.append(Context(observations, violated))
        return TypedTable(self, packed, contexts)

    def new_memories(self) -> list[Memory]:
        """For a stream that starts."""
        return [Memory(len(each.columns)) for each in self.types]

    def encode_noise(self, noise: Floats) -> Floats:
        """A covariance of the features as one of the encoded columns, by the typical slopes."""
        noise = noise * self._correlated / np.outer(self.slope, self.slope)
        encoded = np.diag(noise.diagonal()[self.feature_of])
        encoded[: self.n_features, : self.n_features] = noise
        return encoded

    def decode_noise(self, encoded: Floats) -> Floats:
        """The inverse of `encode_noise`."""
        own = encoded[: self.n_features, : self.n_features]
        return np.where(self._correlated, own * np.outer(self.slope, self.slope), 0.0)


@dataclass(frozen=True)
class TypedTable:
    """A table with what each type knows of it. The methods take moments of the encoded columns."""

    column_types: ColumnTypes
    packed: Packed
    contexts: list[Context]

    @cached_property
    def encoded(self) -> Packed:
        """What the model sees."""
        if not self.contexts:
            return self.packed
        values = self.packed.values[:, self.column_types.feature_of]
        for each, context, slots in self._parts():
            values[:, slots] = each.encode(context)
        return self.packed.with_values(values)

    def log_jacobian(self) -> Floats | float:
        """What the encoding adds to each row's log density."""
        return sum(each.log_jacobian(context) for each, context, _ in self._parts())

    def moments(self, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """The features' mean, and their variances or covariances."""
        if not self.contexts:
            return mean, covariance
        n_features = self.column_types.n_features
        mean = self._sharpened(mean)
        std = np.sqrt(np.maximum(variances(covariance), 0))
        decoded = mean[:, :n_features].copy()
        variance = variances(covariance)[:, :n_features].copy()
        factor = np.ones(decoded.shape)
        for each, context, slots in self._parts():
            own = each.columns
            decoded[:, own], variance[:, own] = each.moments(context, mean[:, slots], std[:, slots])
            factor[:, own] = np.sqrt(variance[:, own]) / np.where(std[:, own] > 0, std[:, own], 1)
        if covariance.ndim == 2:
            return decoded, variance
        covariance = covariance[:, :n_features, :n_features] * self.column_types._correlated
        covariance *= factor[:, None] * factor[:, :, None]
        covariance[:, range(n_features), range(n_features)] = variance
        return decoded, covariance

    def decode(self, samples: Samples) -> Floats:
        """Valid values, of shape (n_steps, n_samples, n_features)."""
        samples = samples._replace(mean=self._sharpened(samples.mean))
        values = samples.values[..., : self.column_types.n_features].copy()
        for each, context, slots in self._parts():
            values[..., each.columns] = each.decode(context, samples.take(slots))
        return values

    def fills(self, mean: Floats, std: Floats, strategy: str) -> Floats:
        """The valid value for each cell's "mean" or "median"."""
        if strategy == "median":
            return self.decode(median_of(mean, std))[:, 0]
        mean = self._sharpened(mean)
        fills = mean[:, : self.column_types.n_features].copy()
        for each, context, slots in self._parts():
            decoded = each.moments(context, mean[:, slots], std[:, slots])[0]
            fills[:, each.columns] = each.nearest_valid(context, decoded)
        return fills

    def _sharpened(self, mean: Floats) -> Floats:
        """With the classifiers' probabilities, but for a flag that has turned out to be a count."""
        if not self.column_types.classifiers:
            return mean
        sharpened = mean.copy()
        for classifier in self.column_types.classifiers:
            classifier.sharpen(sharpened, self.encoded.values)
        for each, context, slots in self._parts():
            if isinstance(each, Flags):
                is_count = context.violated.any(axis=2)
                sharpened[:, slots] = np.where(is_count, mean[:, slots], sharpened[:, slots])
        return sharpened

    def _parts(self) -> Iterator[tuple[ColumnType, Context, Integers]]:
        types = self.column_types
        return zip(types.types, self.contexts, types.slots, strict=True)
