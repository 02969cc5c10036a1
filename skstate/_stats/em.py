"""Expectation-maximisation (EM), accelerated by SQUAREM, with restarts.

This is the one EM driver. A model supplies its two steps as an `EMProblem`.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._runtime.native_threads import one_native_thread
from .._runtime.parallel import Shared, find_workers, map_tasks
from .._runtime.progress import task_progress
from .._typing import Floats

Parameters = TypeVar("Parameters")

#: EM has converged after this many successive iterations that each gain less than ``tol``.
PATIENCE = 2
#: EM is at a fixed point once a step moves no coordinate by this much.
FIXED_POINT_TOLERANCE = 1e-9
#: SQUAREM's step length has a cap, which starts at the first value and never falls below it. The
#: cap grows by the second when a step that reached it is accepted. When a step is rejected, the cap
#: becomes that step's length divided by the same factor.
INITIAL_STEP_CAP = 4.0
STEP_CAP_FACTOR = 4
#: An extrapolation with a coordinate this large is rejected without being evaluated.
MAX_COORDINATE = 1e8
#: With more than `MAX_UNSCREENED_STARTS` starts, each gets `SCREENING_ITERATIONS` iterations, and
#: only the best `N_FINALISTS` continue.
MAX_UNSCREENED_STARTS = 3
SCREENING_ITERATIONS = 6
N_FINALISTS = 2


class EMProblem(Protocol[Parameters]):
    """A model and its training data, as EM sees them."""

    @property
    def shards(self) -> Sequence[Any]:
        """The pieces of the data, whose statistics ``e_step`` adds up; see `sum_statistics`."""

    def over(self, shards: Sequence[Any], n_observed_steps: int) -> Self:
        """The same problem, but that ``e_step`` is of other data."""

    def e_step(self, parameters: Parameters) -> tuple[float, Any]:
        """The objective, per observed step, and the sufficient statistics."""

    def m_step(self, statistics: Any, parameters: Parameters) -> Parameters:
        """Parameters whose objective is no lower than that of ``parameters``."""

    def alternatives(self, parameters: Parameters) -> list[Parameters]:
        """Points to try before stopping, since EM is very slow to leave a boundary."""

    def flatten(self, parameters: Parameters) -> Floats:
        """The free parameters, in coordinates where extrapolating is meaningful."""

    def unflatten(self, vector: Floats, like: Parameters) -> Parameters | None:
        """The inverse of ``flatten``; None if the vector is no valid model."""


class EMResult(NamedTuple, Generic[Parameters]):
    """Where a run of EM ended, and how it got there."""

    parameters: Parameters
    #: The objective at the start and after each iteration. It never falls.
    history: list[float]
    converged: bool


class _Iterate(NamedTuple):
    """Parameters together with the result of their E step."""

    parameters: Any
    objective: float
    statistics: Any


def run_em(
    problem: EMProblem[Parameters], start: Parameters, max_iter: int, tol: float
) -> EMResult[Parameters]:
    """Maximise the objective from one start. Each iteration is a `_squarem_step`."""
    with task_progress("EM", max_iter, "iterations") as advance:
        current = _evaluate(problem, start)
        history = [current.objective]
        step_cap = INITIAL_STEP_CAP
        n_stalled = 0
        while len(history) <= max_iter and n_stalled < PATIENCE and np.isfinite(current.objective):
            proposal, step_cap = _squarem_step(problem, current, step_cap)
            if proposal is None or not proposal.objective >= current.objective:
                # This is a fixed point, or only rounding is left.
                return EMResult(current.parameters, [*history, current.objective], converged=True)
            if proposal.objective - current.objective < tol:
                n_stalled += 1
            else:
                n_stalled = 0
            if n_stalled == PATIENCE:
                for parameters in problem.alternatives(proposal.parameters):
                    alternative = _evaluate(problem, parameters)
                    if alternative.objective > proposal.objective + tol:
                        proposal = alternative
                        n_stalled = 0
            current = proposal
            history.append(current.objective)
            advance(1, objective=current.objective)
    return EMResult(current.parameters, history, converged=n_stalled >= PATIENCE)


def _evaluate(problem: EMProblem[Parameters], parameters: Parameters) -> _Iterate:
    """Run the E step."""
    return _Iterate(parameters, *problem.e_step(parameters))


def _squarem_step(
    problem: EMProblem[Parameters], current: _Iterate, step_cap: float
) -> tuple[_Iterate | None, float]:
    """Varadhan and Roland's squared extrapolation: the next iterate, and the next ``step_cap``.

    It takes two plain EM steps, extrapolates along the parabola through them, and takes a third
    from there. If that does worse than the first plain step, the second is returned instead, so
    that EM stays monotone. The iterate is None at a fixed point.
    """
    first = problem.m_step(current.statistics, current.parameters)
    origin = problem.flatten(current.parameters)
    difference = problem.flatten(first) - origin
    if np.abs(difference).max(initial=0) < FIXED_POINT_TOLERANCE:
        return None, step_cap
    first_objective, first_statistics = problem.e_step(first)
    second = problem.m_step(first_statistics, first)
    curvature = problem.flatten(second) - origin - 2 * difference

    ratio = np.linalg.norm(difference) / (np.linalg.norm(curvature) + 1e-300)
    step_length = float(np.clip(ratio, 1, step_cap))
    extrapolated = origin + 2 * step_length * difference + step_length**2 * curvature
    proposal = _stabilise(problem, extrapolated, like=second)
    if proposal is None or not first_objective <= proposal.objective < np.inf:
        return _evaluate(problem, second), max(INITIAL_STEP_CAP, step_length / STEP_CAP_FACTOR)
    if step_length == step_cap:
        step_cap *= STEP_CAP_FACTOR
    return proposal, step_cap


def _stabilise(problem: EMProblem[Parameters], vector: Floats, like: Parameters) -> _Iterate | None:
    """Take one EM step from an extrapolated point; None if that point is no usable model."""
    # A wild extrapolation may overflow, and is then rejected.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if not np.abs(vector).max() < MAX_COORDINATE:
            return None
        parameters = problem.unflatten(vector, like)
        if parameters is None:
            return None
        objective, statistics = problem.e_step(parameters)
        if np.isfinite(objective):
            return _evaluate(problem, problem.m_step(statistics, parameters))
    return None


def run_em_restarts(
    problem: EMProblem[Parameters], starts: Sequence[Parameters], max_iter: int, tol: float
) -> EMResult[Parameters]:
    """The best result over all starts. If there are many, short runs screen them first."""
    shared = Shared(problem)
    if len(starts) <= MAX_UNSCREENED_STARTS or max_iter <= SCREENING_ITERATIONS:
        return max(_run_each(shared, starts, max_iter, tol), key=_final_objective)

    screened = _run_each(shared, starts, SCREENING_ITERATIONS, tol)
    finalists = sorted(screened, key=_final_objective, reverse=True)[:N_FINALISTS]
    unconverged = [result for result in finalists if not result.converged]
    finished = []
    if unconverged:
        restarts = [result.parameters for result in unconverged]
        continued = _run_each(shared, restarts, max_iter - SCREENING_ITERATIONS, tol)
        for before, after in zip(unconverged, continued, strict=True):
            finished.append(after._replace(history=before.history + after.history[1:]))
    return max(finished + finalists, key=_final_objective)


def _run_each(
    shared: Shared[EMProblem[Parameters]], starts: Sequence[Parameters], max_iter: int, tol: float
) -> list[EMResult[Parameters]]:
    """Run EM from every start. Either the starts or the shards go to the workers, never both."""
    problem = shared.value
    n_shards = len(problem.shards)
    workers = find_workers()
    # A cluster always gets the shards, so that other machines receive the data in one form only.
    prefer_shards = workers.client or len(starts) < min(workers.size, n_shards)
    if len(starts) == 1 or (n_shards > 1 and prefer_shards):
        with one_native_thread("blas"):
            return [run_em(problem, start, max_iter, tol) for start in starts]
    return map_tasks("EM starts", run_em, [(shared, start, max_iter, tol) for start in starts])


def _final_objective(result: EMResult[Parameters]) -> float:
    """The key by which runs are ranked, with NaN last."""
    return float(np.nan_to_num(result.history[-1], nan=-np.inf, neginf=-np.inf))
