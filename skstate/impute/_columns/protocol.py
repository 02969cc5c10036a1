"""What an imputer asks of a column type.

A type serves ``n_columns`` of the caller's features, which the model sees as ``width`` encoded
columns. Each of its ``n_rules`` is something that the training data always obeyed.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..._typing import Booleans, Floats, Integers
from .observations import Observations


class Samples(NamedTuple):
    """Quantiles or draws of the model's posterior, in the encoded columns."""

    #: (n_steps, width)
    mean: Floats
    std: Floats
    #: (n_steps, n_samples, width): the samples, and the standard normal values behind them.
    values: Floats
    normal: Floats
    #: Whether the samples are whole paths, rather than quantiles of each step on its own.
    are_paths: bool

    def take(self, columns: Integers | slice) -> "Samples":
        """Those encoded columns."""
        return Samples(
            self.mean[:, columns],
            self.std[:, columns],
            self.values[..., columns],
            self.normal[..., columns],
            self.are_paths,
        )


def median_of(mean: Floats, std: Floats) -> Samples:
    """The one quantile that needs no more than the moments: the model's errors are symmetric."""
    return Samples(mean, std, mean[:, None], np.zeros(mean.shape)[:, None], are_paths=False)


class Context(NamedTuple):
    """The observed cells, and which rules they have broken: (n_steps, n_columns, n_rules)."""

    observations: Observations
    violated: Booleans


class ColumnType(Protocol):
    """A fitted type. Where a rule is violated, it must follow the data instead."""

    @property
    def columns(self) -> Integers:
        """Its places among the features."""

    @property
    def width(self) -> int:
        """The number of encoded columns: the same for each of ``columns``, side by side."""

    @property
    def slope(self) -> Floats:
        """(n_columns,): the typical change of a feature for a unit change of its encoding."""

    @property
    def is_monotone(self) -> bool:
        """Whether each feature rises with its one encoded column, and shares its correlations."""

    @property
    def is_intermittent(self) -> Booleans | bool:
        """(n_columns,): whether the encoding often rests at 0, so its jumps are no outliers."""

    def violations(self, observations: Observations) -> Booleans:
        """(n_steps, n_columns, n_rules): the cells that break each rule."""

    def encode(self, context: Context) -> Floats:
        """(n_steps, width), with NaN for what is unknown."""

    def log_jacobian(self, context: Context) -> Floats | float:
        """(n_steps,): what the encoding adds to the log density of the observed cells."""

    def moments(self, context: Context, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each feature, from the moments of the encoded columns."""

    def decode(self, context: Context, samples: Samples) -> Floats:
        """(n_steps, n_samples, n_columns), each a value that its column can take."""

    def nearest_valid(self, context: Context, mean: Floats) -> Floats:
        """What `transform` writes for a mean."""
