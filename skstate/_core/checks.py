"""Checks of arguments, with messages that name the parameter and what it accepts.

``name`` is the parameter's name in the message. ``choices`` are accepted besides any numbers.
"""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._typing import Floats

#: Probabilities are refused if their sum is further from 1 than this.
SUM_TOLERANCE = 1e-6
#: How far a correlation matrix may be from symmetric, and its eigenvalues below zero.
CORRELATION_TOLERANCE = 1e-8
#: Below this, the error in a sum of probabilities or an eigenvalue of a correlation counts as zero.
ROUNDING = 1e-14


def is_among(value: Any, choices: tuple[str | None, ...]) -> bool:
    """``value in choices``, but safe for an array, which would be compared entry by entry."""
    return (value is None or isinstance(value, str)) and value in choices


def _invalid_value(name: str, value: Any, *accepted: str) -> ValueError:
    """The error that lists the ``accepted`` descriptions as "a, b or c"."""
    *others, last = accepted
    listed = f"{', '.join(others)} or {last}" if others else last
    return ValueError(f"{name} must be {listed}; got {value!r}.")


def check_choice(name: str, value: Any, *choices: str | None) -> None:
    """Accept nothing but the ``choices``."""
    if not is_among(value, choices):
        raise _invalid_value(name, value, *map(repr, choices))


def check_flag(name: str, value: Any) -> None:
    """Accept only a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise _invalid_value(name, value, "True", "False")


def check_integer(name: str, value: Any, minimum: int, *choices: str | None) -> None:
    """Accept an integer of at least ``minimum``, but no boolean."""
    if is_among(value, choices):
        return
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and value >= minimum):
        raise _invalid_value(name, value, *map(repr, choices), f"an integer of at least {minimum}")


def check_positive(name: str, value: Any, *choices: str | None, or_zero: bool = False) -> None:
    """Accept a finite positive number, but no boolean."""
    if is_among(value, choices):
        return
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if is_real and (0 < value < np.inf or (or_zero and value == 0)):
        return
    number = "a number of at least 0" if or_zero else "a positive number"
    raise _invalid_value(name, value, *map(repr, choices), number)


def check_fraction(name: str, value: Any) -> None:
    """Accept a number strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise _invalid_value(name, value, "a number strictly between 0 and 1")


def as_finite(name: str, value: Any) -> Floats:
    """A copy as an array of floats, refusing NaN and infinity."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise _invalid_value(name, value, "a number or an array of numbers") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def as_probabilities(name: str, value: object, shape: tuple[int, ...]) -> Floats:
    """A copy that sums to 1 along its last axis. One that already does is kept bit for bit."""
    array = as_finite(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    totals = array.sum(axis=-1, keepdims=True)
    error = np.abs(totals - 1).max()
    if (array < 0).any() or error > SUM_TOLERANCE:
        raise ValueError(
            f"{name} must be non-negative and sum to 1 along its last axis. Normalise it."
        )
    return array / totals if error > ROUNDING else array


def check_covariance(name: str, matrix: Floats, definite: bool = False) -> None:
    """Accept symmetric positive semi-definite matrices, whatever the units of each variable."""
    std = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    std = np.where(std > 0, std, 1.0)
    correlation = matrix / std[..., None] / std[..., None, :]
    asymmetry = np.abs(correlation - np.swapaxes(correlation, -1, -2)).max()
    if asymmetry > CORRELATION_TOLERANCE:
        raise ValueError(f"{name} is not symmetric. Give a covariance matrix.")
    min_eigenvalue = np.linalg.eigvalsh(correlation).min()
    if min_eigenvalue < -CORRELATION_TOLERANCE:
        raise ValueError(
            f"{name} has a negative variance in some direction. Give a positive semi-definite "
            "covariance matrix."
        )
    if definite and min_eigenvalue < ROUNDING:
        raise ValueError(f"{name} is singular. Add a small variance to its diagonal.")


def make_generator(random_state: Any) -> np.random.Generator:
    """A numpy Generator from anything that scikit-learn or numpy takes as a seed."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        seed = check_random_state(random_state).randint(2**31, size=4)
    except ValueError:
        accepted = ("None", "an integer of at least 0", "a numpy random generator")
        raise _invalid_value("random_state", random_state, *accepted) from None
    return np.random.default_rng(seed)
