"""Checks of arguments, with messages that name the parameter and what it accepts."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._typing import Floats


def is_among(value: Any, choices: tuple[str | None, ...]) -> bool:
    return (value is None or isinstance(value, str)) and value in choices


def _refuse(name: str, value: Any, *accepted: str) -> ValueError:
    listed = ", ".join(accepted[:-1]) + " or " * (len(accepted) > 1) + accepted[-1]
    return ValueError(f"{name} must be {listed}; got {value!r}.")


def check_choice(name: str, value: Any, *choices: str | None) -> None:
    if not is_among(value, choices):
        raise _refuse(name, value, *map(repr, choices))


def check_integer(name: str, value: Any, least: int, *choices: str | None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_among(value, choices) or (whole and value >= least)):
        raise _refuse(name, value, *map(repr, choices), f"an integer of at least {least}")


def check_positive(name: str, value: Any, *choices: str | None, or_zero: bool = False) -> None:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (
        is_among(value, choices) or (real and (0 < value < np.inf or (or_zero and value == 0)))
    ):
        number = "a number of at least 0" if or_zero else "a positive number"
        raise _refuse(name, value, *map(repr, choices), number)


def check_fraction(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise _refuse(name, value, "a number strictly between 0 and 1")


def as_finite(name: str, value: Any) -> Floats:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise _refuse(name, value, "a number or an array of numbers") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def as_probabilities(name: str, value: object, shape: tuple[int, ...]) -> Floats:
    array = as_finite(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    if (array < 0).any() or np.abs(array.sum(axis=-1) - 1).max() > 1e-6:
        raise ValueError(
            f"{name} must be non-negative and sum to 1 along its last axis. Normalise it."
        )
    return (
        array / array.sum(axis=-1, keepdims=True)
        if np.abs(array.sum(axis=-1) - 1).max() > 1e-14
        else array
    )


def check_covariance(name: str, matrix: Floats, definite: bool = False) -> None:
    """Symmetric and positive semi-definite, whatever the units of each variable."""
    spread = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    spread = np.where(spread > 0, spread, 1.0)
    correlation = matrix / spread[..., None] / spread[..., None, :]
    if np.abs(correlation - np.swapaxes(correlation, -1, -2)).max() > 1e-8:
        raise ValueError(f"{name} is not symmetric. Give a covariance matrix.")
    least = np.linalg.eigvalsh(correlation).min()
    if definite and -1e-8 <= least < 1e-14:
        raise ValueError(f"{name} is singular. Add a small variance to its diagonal.")
    if least < -1e-8:
        raise ValueError(
            f"{name} has a negative variance in some direction. Give a positive semi-definite "
            "covariance matrix."
        )


def make_generator(random_state: Any) -> np.random.Generator:
    """A numpy Generator from anything that scikit-learn or numpy takes as a seed."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
    except ValueError:
        accepted = ("None", "an integer of at least 0", "a numpy random generator")
        raise _refuse("random_state", random_state, *accepted) from None
