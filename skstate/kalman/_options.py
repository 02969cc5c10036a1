"""Which kind of model the estimator's arguments describe, and which of them cannot go together."""

from typing import Any, Literal

from .._core.checks import check_choice, check_flag, check_integer, check_positive, is_among
from .._runtime.user_warnings import warn
from ._dimensions import STRUCTURES
from ._dlm import MOTIONS
from ._known_columns import KnownColumns

#: "classic" is a pairwise model whose sensors are robust or have their own variances. It and the
#: last three are dynamic linear models.
Family = Literal["pairwise", "classic", "motion", "regression", "continuous"]
_CAUSES = {
    "classic": "robust=True or variance_columns",
    "motion": "motion",
    "regression": "regressor_columns",
    "continuous": "a model in continuous time",
}


def check_options(estimator: Any) -> Family:
    """Check the arguments, as far as that needs no data."""
    check_integer("n_components", estimator.n_components, 1, None)
    check_choice("structure", estimator.structure, *STRUCTURES)
    check_integer("n_lags", estimator.n_lags, 1)
    check_positive("alpha", estimator.alpha, or_zero=True)
    check_choice("motion", estimator.motion, *MOTIONS, "auto", None)
    check_choice("criterion", estimator.criterion, "likelihood", "filter")
    check_flag("robust", estimator.robust)
    known = KnownColumns.of(estimator)
    family = _family(estimator, known)
    if family != "pairwise":
        _refuse(_CAUSES[family], _conflicts(estimator, known, family))
    elif estimator.criterion == "filter":
        conflicts = {
            f"structure={estimator.structure!r}": estimator.structure != "pairwise",
            "init": bool(estimator.init),
            "fixed": estimator.fixed is not None,
        }
        _refuse("criterion='filter'", conflicts)
    return family


def warn_of_ignored_options(estimator: Any, family: Family) -> None:
    if family in ("pairwise", "classic"):
        return
    cause = _CAUSES[family]
    if estimator.n_components is not None:
        warn(f"n_components is ignored, since the state is set by {cause}. Leave it out.")
    if estimator.warm_start:
        warn(f"warm_start is ignored with {cause}. To go on from a fit, give its params_ as init.")


def _family(estimator: Any, known: KnownColumns) -> Family:
    if known.regressors:
        return "regression"
    if estimator.motion is not None:
        return "motion"
    if "drift" in (estimator.init or {}):
        return "continuous"
    if is_among(estimator.time_step, ("continuous",)):
        if "transition" in (estimator.init or {}):
            raise ValueError(
                "time_step='continuous' needs a model for any elapsed time, and a transition is "
                "for one step. Use motion or from_continuous."
            )
        return "motion"
    return "classic" if estimator.robust or known.variances else "pairwise"


def _conflicts(estimator: Any, known: KnownColumns, family: Family) -> dict[str, bool]:
    conflicts = {
        f"structure={estimator.structure!r}": estimator.structure not in ("pairwise", "classic"),
        f"n_lags={estimator.n_lags}": estimator.n_lags > 1,
        "criterion='filter'": estimator.criterion == "filter",
    }
    if family != "classic":
        conflicts["control_columns"] = bool(known.controls)
        conflicts["alpha"] = estimator.alpha > 0
        conflicts["motion"] = family == "regression" and estimator.motion is not None
    return conflicts


def _refuse(cause: str, conflicts: dict[str, bool]) -> None:
    found = [name for name, is_set in conflicts.items() if is_set]
    if found:
        raise ValueError(
            f"{' and '.join(found)} cannot be used with {cause}. Leave out one or the other."
        )
