"""The constructors of pairwise models whose parameters are known.

Each way of writing a model becomes an ``init``, all of which is fixed. The result is an ordinary
estimator, so it can be cloned, or fitted with fewer of its parameters fixed.
"""

from typing import Any, Self, cast

import numpy as np

from .._core.checks import as_finite, check_integer
from ._conversions import decorrelate_noises, stationary_reversible


class ConstructorsMixin:
    """The ``from_*`` class methods of `PairwiseKalman`."""

    @classmethod
    def from_params(
        cls,
        *,
        transition: Any,
        noise_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        n_components: int,
        offset: Any = None,
        control: Any = None,
        **params: Any,
    ) -> Self:
        """A model of the pair z = (hidden, observed), ready without `fit`.

        ``z[t] = transition @ z[t-1] + control @ u[t] + offset + noise``. For more lags,
        ``transition`` has further columns for y[t-2], y[t-3] and so on, which before the first row
        equal the first. The initial distribution is that of z at the first row. A matrix with a
        leading axis varies in time, and its entry t makes row t of each sequence.

        Other keywords go to the constructor. ``fixed`` defaults to "all", so that `fit` keeps
        these values; with fewer names it starts from them.

        Parameters
        ----------
        transition : array of shape (n_pair, n_pair)
            From one pair to the next.
        noise_cov : array of shape (n_pair, n_pair)
            The covariance of the noise.
        initial_mean : array of shape (n_pair,)
            The mean of the pair at the first row.
        initial_cov : array of shape (n_pair, n_pair)
            Its covariance.
        n_components : int
            How many of the pair's entries are hidden.
        offset : array of shape (n_pair,), optional
            A constant that each step adds.
        control : array of shape (n_pair, n_controls), optional
            The effect of the ``control_columns``.
        **params
            They go to the constructor.
        """
        check_integer("n_components", n_components, 1)
        pair_dim, state_dim = np.atleast_2d(as_finite("transition", transition)).shape[-2:]
        if pair_dim <= n_components:
            raise ValueError(
                f"transition acts on the pair (hidden, observed), so it needs more than "
                f"n_components={n_components} rows. For the classic form, use from_state_space."
            )
        init = {
            "transition": transition,
            "noise_cov": noise_cov,
            "offset": offset,
            "control": control,
        }
        n_observed = pair_dim - n_components
        params.setdefault("n_lags", max((state_dim - n_components) // n_observed, 1))
        return cls._from_init(init, initial_mean, initial_cov, n_components=n_components, **params)

    @classmethod
    def from_state_space(
        cls,
        *,
        transition: Any,
        observation: Any,
        transition_cov: Any,
        observation_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        transition_offset: Any = None,
        observation_offset: Any = None,
        transition_control: Any = None,
        observation_control: Any = None,
        **params: Any,
    ) -> Self:
        """The classic Kalman filter, ready without `fit`. See `from_params` for the conventions.

        The initial distribution is that of the hidden state at the first row. To learn only the
        noises, pass ``fixed=["transition", "observation"]`` and call `fit`.

        Parameters
        ----------
        transition : array of shape (n_hidden, n_hidden)
            From one state to the next.
        observation : array of shape (n_observed, n_hidden)
            From the state to the sensors.
        transition_cov : array of shape (n_hidden, n_hidden)
            The covariance of the state's noise.
        observation_cov : array of shape (n_observed, n_observed)
            The covariance of the sensors' noise.
        initial_mean : array of shape (n_hidden,)
            The mean of the state at the first row.
        initial_cov : array of shape (n_hidden, n_hidden)
            Its covariance.
        transition_offset : array of shape (n_hidden,), optional
            A constant that each step adds to the state.
        observation_offset : array of shape (n_observed,), optional
            The sensors' bias.
        transition_control : array of shape (n_hidden, n_controls), optional
            The effect of the ``control_columns`` on the state.
        observation_control : array of shape (n_observed, n_controls), optional
            Their effect on the sensors.
        **params
            They go to the constructor. ``fixed`` defaults to "all", so that `fit` keeps these
            values.
        """
        init = {
            "transition": transition,
            "observation": observation,
            "transition_cov": transition_cov,
            "observation_cov": observation_cov,
            "transition_offset": transition_offset,
            "observation_offset": observation_offset,
            "transition_control": transition_control,
            "observation_control": observation_control,
        }
        params.setdefault("structure", "classic")
        return cls._from_init(init, initial_mean, initial_cov, **params)

    @classmethod
    def from_continuous(
        cls,
        *,
        drift: Any,
        diffusion: Any,
        observation: Any,
        observation_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        **params: Any,
    ) -> Self:
        """A model in continuous time, for any stamps, ready without `fit`::

            dx = drift @ x dt + noise of covariance diffusion * dt
            y = observation @ x + noise of covariance observation_cov

        Time is in seconds if the stamps are dates or durations, and otherwise in their own unit.
        The initial distribution is that of x at each sequence's first stamp. Other keywords go to
        the constructor. To learn the variances of both noises, pass ``fixed=None`` and call `fit`.

        Parameters
        ----------
        drift : array of shape (n_hidden, n_hidden)
            From the state to its rate of change.
        diffusion : array of shape (n_hidden, n_hidden)
            The covariance that the state's noise adds in a unit of time.
        observation : array of shape (n_observed, n_hidden)
            From the state to the sensors.
        observation_cov : array of shape (n_observed, n_observed)
            The covariance of the sensors' noise.
        initial_mean : array of shape (n_hidden,)
            The mean of the state at the first row.
        initial_cov : array of shape (n_hidden, n_hidden)
            Its covariance.
        **params
            They go to the constructor. ``fixed`` defaults to "all", so that `fit` keeps these
            values.
        """
        init = {
            "drift": drift,
            "diffusion": diffusion,
            "observation": observation,
            "observation_cov": observation_cov,
        }
        params.setdefault("time_step", "continuous")
        return cls._from_init(init, initial_mean, initial_cov, **params)

    @classmethod
    def from_correlations(cls, a: float, b: float, c: float, d: float, **params: Any) -> Self:
        """The scalar model of `skstate.kalman.stationary_reversible`, ready without `fit`.

        Parameters
        ----------
        a : float
            The correlation of successive states.
        b : float
            That of a state and its observation.
        c : float
            That of successive observations.
        d : float
            That of a state and the next observation, or the previous one.
        **params
            They go to the constructor. ``fixed`` defaults to "all", so that `fit` keeps these
            values.
        """
        return cls.from_params(**stationary_reversible(a, b, c, d), n_components=1, **params)

    @classmethod
    def from_correlated_noise(
        cls,
        *,
        transition: Any,
        feedback: Any,
        observation: Any,
        observation_feedback: Any,
        noise_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        **params: Any,
    ) -> Self:
        """A model whose state noise is correlated with the observation noise of the step before::

            x[n+1] = transition @ x[n] + feedback @ y[n-1] + u[n]
            y[n] = observation @ x[n] + observation_feedback @ y[n-1] + v[n]

        ``noise_cov`` is that of (u[n], v[n]), the initial distribution is that of x[0], and y[-1]
        is 0. A matrix with a leading axis is indexed by n. `filter` gives x[n] given y[0] to y[n].

        Parameters
        ----------
        transition : array of shape (n_hidden, n_hidden)
            From one state to the next.
        feedback : array of shape (n_hidden, n_observed)
            The effect of an earlier observation on the state.
        observation : array of shape (n_observed, n_hidden)
            From the state to the sensors.
        observation_feedback : array of shape (n_observed, n_observed)
            The effect of the previous observation on the sensors.
        noise_cov : array of shape (n_hidden + n_observed, n_hidden + n_observed)
            The joint covariance of both noises.
        initial_mean : array of shape (n_hidden,)
            The mean of the state at the first row.
        initial_cov : array of shape (n_hidden, n_hidden)
            Its covariance.
        **params
            They go to the constructor. ``fixed`` defaults to "all", so that `fit` keeps these
            values.
        """
        init = decorrelate_noises(
            transition, feedback, observation, observation_feedback, noise_cov
        )
        params.setdefault("n_lags", 2)
        return cls._from_init(init, initial_mean, initial_cov, **params)

    @classmethod
    def _from_init(
        cls, init: dict[str, Any], initial_mean: Any, initial_cov: Any, **params: Any
    ) -> Self:
        """A ready estimator, from the values in ``init`` that are not None."""
        init = init | {"initial_mean": initial_mean, "initial_cov": initial_cov}
        init = {name: as_finite(name, value) for name, value in init.items() if value is not None}
        params.setdefault("fixed", "all")
        return cast(Any, cls)(init=init, **params)._use_given_parameters()
