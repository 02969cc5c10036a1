"""The public protocol of an emission distribution."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from ..._typing import Booleans, Floats, Integers

#: Parameters by name. Each array has the states along its first axis.
ParameterDict = dict[str, Floats]
#: The shape of each parameter.
Shapes = dict[str, tuple[int, ...]]
#: For each parameter, a boolean array of its shape.
Masks = dict[str, Booleans]


class Emission(ABC):
    """Base class for the distribution of some columns given the state of a `DiscreteHMM`.

    A subclass defines `param_shapes`, `log_likelihood`, `sufficient_statistics` and `m_step`.
    The other methods are optional. Pass an instance as ``emission``, alone or in the list or dict
    by column. Columns that are given the same instance are modelled together.

    An instance holds settings only. The model owns the parameters, reports them in ``params_``,
    and passes them to each method. It works on a copy of the instance, from several threads if
    ``n_jobs`` is set, so no method but `prepare` may change ``self``.

    The methods share these arguments:

    ``params`` : dict of ndarray
        This emission's parameters, as `param_shapes` describes them.
    ``X`` : ndarray of shape (n_rows, n_features)
        This emission's columns, in the table's order, with NaN for missing cells. It is read-only.
        The rows are any part of the data, and those with no observed cell are left out, so an
        emission of one column never sees NaN.
    ``responsibilities`` : ndarray of shape (n_rows, n_states)
        The probability of each state at each row of ``X``.
    ``free`` : dict of boolean ndarray
        For each parameter, the entries that are learnt: all but those that ``fixed`` holds.

    Examples
    --------
    >>> import numpy as np
    >>> from skstate.hmm import DiscreteHMM, Emission
    >>> class Exponential(Emission):
    ...     def param_shapes(self, n_states, n_features):
    ...         return {"scales": (n_states, n_features)}
    ...
    ...     def log_likelihood(self, params, X):
    ...         scales = params["scales"]
    ...         return np.nansum(-X[:, None] / scales - np.log(scales), axis=2)
    ...
    ...     def sufficient_statistics(self, params, X, responsibilities):
    ...         weights = responsibilities.T
    ...         return {"sum": weights @ np.nan_to_num(X), "count": weights @ ~np.isnan(X)}
    ...
    ...     def m_step(self, params, statistics, free):
    ...         return {"scales": statistics["sum"] / statistics["count"]}
    >>> waits = np.random.default_rng(0).exponential(np.tile(np.repeat([1, 10], 100), 10))
    >>> model = DiscreteHMM(emission=Exponential(), random_state=0).fit(waits[:, None])
    >>> model.params_["scales"].round().tolist()
    [[1.0], [10.0]]
    """

    @abstractmethod
    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        """The name and shape of each parameter.

        Returns
        -------
        dict of tuple
            Each shape starts with ``n_states``; a parameter that the states share is repeated for
            each. The names are those of ``params_``, ``init`` and ``fixed``, so they must differ
            from "start", "transition" and those of the model's other emissions.
        """

    @abstractmethod
    def log_likelihood(self, params: ParameterDict, X: Any) -> Floats:
        """The log density of each row's observed cells in each state.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            With missing cells marginalised out. Minus infinity marks an impossible row.
        """

    @abstractmethod
    def sufficient_statistics(
        self, params: ParameterDict, X: Any, responsibilities: Floats
    ) -> dict[str, Floats]:
        """The expected sufficient statistics: all that `m_step` needs of these rows.

        Returns
        -------
        dict of ndarray
            Sums over the rows, not means, since the model adds up those of the parts of the data.
            Their names and shapes must not depend on the rows, of which there may be none.
        """

    @abstractmethod
    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        """Parameters that maximise the expected log-likelihood plus `log_prior`, or raise it.

        The model restores the entries that are not ``free``. So ``free`` matters only where one
        estimate depends on another, as a variance does on its mean. A state whose estimates are
        not finite, as when it has no rows, keeps its parameters.

        Returns
        -------
        dict of ndarray
            Every parameter.
        """

    def prepare(self, X: Floats) -> Self:
        """Look at all the training rows, once for each fit and before any other method.

        Override this to validate them, or to set attributes that depend on them, such as the scale
        of a prior. It is called on the model's own copy.

        Returns
        -------
        self
        """
        return self

    def initial_params(
        self, X: Floats, responsibilities: Floats, rng: np.random.Generator
    ) -> ParameterDict:
        """Parameters for one start of EM, from labels or clusters of all the training rows.

        The default takes one M step, with NaN for the current parameters. Override it if
        `sufficient_statistics` or `m_step` reads them, as for a mixture or Student's t.

        Returns
        -------
        dict of ndarray
            Every parameter.
        """
        shapes = self.param_shapes(responsibilities.shape[1], X.shape[1])
        unknown = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        free = {name: np.ones(shape, dtype=bool) for name, shape in shapes.items()}
        try:
            statistics = self.sufficient_statistics(unknown, X, responsibilities)
            return self.m_step(unknown, statistics, free)
        except Exception as error:
            error.add_note(
                "The first M step has NaN for the current parameters. If "
                f"{type(self).__name__} needs them, define its initial_params."
            )
            raise

    def check_param(self, name: str, value: Floats) -> None:
        """Raise ValueError if a value in ``init``, finite and of the right shape, is invalid."""
        return None

    def log_prior(self, params: ParameterDict) -> float:
        """The log density, up to a constant, of any prior that `m_step` applies. By default, 0."""
        return 0.0

    def n_parameters(self, free: Masks) -> int:
        """The degrees of freedom, for ``aic`` and ``bic``. By default, the number of free entries.

        Override this if entries are tied, symmetric or sum to one.
        """
        return sum(int(mask.sum()) for mask in free.values())

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        """The mean and variance of each column in each state. ``forecast`` needs this.

        Returns
        -------
        means, variances : ndarray of shape (n_states, n_features)
            NaN where there is none.
        """
        raise NotImplementedError(
            f"forecast needs {type(self).__name__}.moments(params). Define it to return the mean "
            "and variance of each column in each state, with NaN where there is none."
        )

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        """The probability that each column is at most its cell of ``X``, which may be any float.

        ``Forecast.quantile`` needs this.

        Returns
        -------
        ndarray of shape (n_rows, n_states, n_features)
        """
        raise NotImplementedError(
            f"quantile needs {type(self).__name__}.cdf(params, X). Define it to return each "
            "column's distribution function in each state."
        )

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        """Draw a row for each of ``states``, which are indexes. The model's ``sample`` needs this.

        Returns
        -------
        ndarray of shape (len(states), n_features)
        """
        raise NotImplementedError(
            f"sample needs {type(self).__name__}.sample(params, states, rng). Define it to draw "
            "a row for each of the states."
        )

    def __sklearn_clone__(self) -> Self:
        # clone copies the items of a list or dict one by one, which would split a group of
        # columns. Sharing is safe, since an estimator never changes the instance it is given.
        return self
