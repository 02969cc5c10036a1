"""The columns of X that are known and not modelled: controls, regressors and variances."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._core.covariates import as_labels
from .._runtime.user_warnings import warn
from .._saving.records import saved
from .._sequences.packed import Packed
from .._sequences.schema import Schema
from .._typing import Floats, Integers
from ._controls import other_indexes, warn_of_missing_controls


@saved("kalman.roles")
class ColumnRoles(NamedTuple):
    """Places among the features."""

    observed: Integers
    controls: Integers
    regressors: Integers
    #: (n_observed,): that of each observed column's variance, or -1.
    variances: Integers

    def check(self, packed: Packed) -> None:
        """Refuse a negative variance, and say what becomes of missing cells."""
        rows = packed.values
        warn_of_missing_controls(packed, self.controls)
        self.check_variances(rows)
        n_unreported = sum(
            np.count_nonzero(np.isnan(rows[:, variance]) & ~np.isnan(rows[:, column]))
            for column, variance in zip(self.observed, self.variances, strict=True)
            if variance >= 0
        )
        if n_unreported:
            warn(
                f"{n_unreported} readings have no variance in variance_columns, and get that of "
                "params_['observation_cov']. Fill those cells to choose otherwise."
            )
        incomplete = np.isnan(rows[:, self.regressors]).any(axis=1)
        n_unused = np.count_nonzero(~np.isnan(rows[incomplete][:, self.observed]))
        if n_unused:
            warn(
                f"{n_unused} readings lack one of their regressor_columns, and are taken as "
                "missing. Fill those cells to have them used."
            )

    def reported_variances(self, rows: Floats) -> Floats:
        """Of each reading: 1 if its sensor reports none, and NaN if either is missing."""
        variances = np.where(self.variances < 0, 1.0, rows[:, self.variances])
        return np.where(np.isnan(rows[:, self.observed]), np.nan, variances)

    def check_variances(self, rows: Floats) -> None:
        for place in self.variances[self.variances >= 0]:
            if (rows[:, place] < 0).any():
                raise ValueError(
                    f"One of variance_columns holds {np.nanmin(rows[:, place]):g}, but a variance "
                    "cannot be negative. Give the square of each reading's standard deviation, or "
                    "NaN where it is unknown."
                )


class KnownColumns(NamedTuple):
    """Their labels, as the estimator's parameters give them."""

    controls: list[Any]
    regressors: list[Any]
    variances: dict[Any, Any]

    @classmethod
    def of(cls, estimator: Any) -> "KnownColumns":
        variances = {} if estimator.variance_columns is None else estimator.variance_columns
        if not isinstance(variances, Mapping):
            raise ValueError(
                "variance_columns must be a dict from each sensor's column to that of its "
                f"variance, such as {{'east': 'east_variance'}}; got {variances!r}."
            )
        lists = map(as_labels, (estimator.control_columns, estimator.regressor_columns))
        return cls(next(lists), next(lists), dict(variances))

    @property
    def inputs(self) -> list[Any]:
        """Those whose future a forecast needs."""
        return self.controls + self.regressors

    @property
    def labels(self) -> list[Any]:
        """Each once, though sensors may share a variance."""
        return self.inputs + list(dict.fromkeys(self.variances.values()))

    @property
    def are_named(self) -> bool:
        """Whether any is given by name, and not by position."""
        return not all(isinstance(label, Integral) for label in [*self.variances, *self.labels])

    def places(self, schema: Schema) -> Integers:
        """Those of `labels` among the features."""
        groups = {
            "control_columns": self.controls,
            "regressor_columns": self.regressors,
            "variance_columns": self.labels[len(self.inputs) :],
        }
        for parameter, labels in groups.items():
            schema.places(labels, parameter)
        return schema.places(self.labels, " and ".join(name for name in groups if groups[name]))

    def roles(self, schema: Schema) -> ColumnRoles:
        places = self.places(schema)
        observed = other_indexes(places, len(schema.features))
        variances = np.full(len(observed), -1)
        for sensor, variance in self.variances.items():
            place, own = schema.places([sensor, variance], "variance_columns", may_be_all=True)
            if place not in observed:
                raise ValueError(
                    f"variance_columns gives {sensor!r} a variance, but that column is known and "
                    "not observed. Its keys are the sensors, and its values their variances."
                )
            variances[observed == place] = own
        controls, regressors, _ = np.split(places, [len(self.controls), len(self.inputs)])
        return ColumnRoles(observed, controls, regressors, variances)

    def assumed_schema(self, n_observed: int) -> Schema:
        """Until a table says otherwise, named columns follow the observed ones."""
        names: list[Any] = list(range(n_observed + len(self.labels)))
        if self.are_named:
            sensors = [*self.variances, *(object() for _ in range(n_observed))]
            names = sensors[:n_observed] + self.labels
        return Schema(tuple(names), tuple(range(len(names))))

    def require_every_sensor(self, schema: Schema) -> None:
        """A model that was never fitted knows its sensors only by the order of the keys."""
        sensors = [schema.feature_names[place] for place in self.roles(schema).observed]
        if self.variances and self.are_named and list(self.variances) != sensors:
            raise ValueError(
                "Until it is fitted, the model needs variance_columns to name every sensor, in "
                "the order of X. Do so, or call fit(X) first, which keeps what is fixed."
            )
