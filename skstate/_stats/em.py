"""The one EM driver: acceleration, convergence and restarts. A model supplies its two steps."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._runtime.native_threads import ONE_BLAS_THREAD
from .._runtime.parallel import Shared, find_workers, map_tasks
from .._runtime.progress import task_progress
from .._typing import Floats

Parameters = TypeVar("Parameters")

#: The iterations that every one of many starts gets.
SCREENING = 6


class EMProblem(Protocol[Parameters]):
    @property
    def shards(self) -> Sequence[Shared[Any]]:
        """The pieces of the data, whose statistics ``e_step`` adds up."""

    def e_step(self, parameters: Parameters) -> tuple[float, Any]:
        """The objective, per observed step, and the sufficient statistics."""

    def m_step(self, statistics: Any, parameters: Parameters) -> Parameters:
        """Parameters whose objective is no lower than that of ``parameters``."""

    def alternatives(self, parameters: Parameters) -> list[Parameters]:
        """Points to try before stopping, since EM crawls away from a boundary."""

    def flatten(self, parameters: Parameters) -> Floats:
        """The free parameters, in coordinates where extrapolating is meaningful."""

    def unflatten(self, vector: Floats, like: Parameters) -> Parameters | None:
        """The inverse of ``flatten``; None if the vector is no valid model."""


class EMResult(NamedTuple, Generic[Parameters]):
    """``history`` has the objective at the start and after each iteration. It never falls."""

    parameters: Parameters
    history: list[float]
    converged: bool


def run_em(
    problem: EMProblem[Parameters], start: Parameters, max_iter: int, tol: float
) -> EMResult[Parameters]:
    """EM, accelerated by Varadhan and Roland's squared extrapolation.

    An iteration takes two plain steps, leaps along the curve through them, and takes a third from
    there. The leap is kept only if that beats the plain steps.
    """
    with task_progress("EM", max_iter, "iterations") as advance:
        current = _Point(start, *problem.e_step(start))
        history, longest, calm = [current.objective], 4.0, 0
        while len(history) <= max_iter and calm < 2 and np.isfinite(current.objective):
            first = problem.m_step(current.statistics, current.parameters)
            origin = problem.flatten(current.parameters)
            step = problem.flatten(first) - origin
            if np.abs(step).max(initial=0) < 1e-9:
                return EMResult(current.parameters, [*history, current.objective], True)
            plain, statistics = problem.e_step(first)
            second = problem.m_step(statistics, first)
            bend = problem.flatten(second) - origin - 2 * step
            length = float(
                np.clip(np.linalg.norm(step) / (np.linalg.norm(bend) + 1e-300), 1, longest)
            )
            found = _squarem_step(problem, origin + 2 * length * step + length**2 * bend, second)
            if found is None or not plain <= found.objective < np.inf:
                found, longest = _Point(second, *problem.e_step(second)), max(4.0, length / 4)
            elif length == longest:
                longest *= 4
            if not found.objective >= current.objective:  # only rounding is left
                return EMResult(current.parameters, [*history, current.objective], True)
            calm = calm + 1 if found.objective - current.objective < tol else 0
            for other in problem.alternatives(found.parameters) if calm == 2 else []:
                rival = _Point(other, *problem.e_step(other))
                if rival.objective > found.objective + tol:
                    found, calm = rival, 0
            current = found
            history.append(current.objective)
            advance(1, objective=current.objective)
    return EMResult(current.parameters, history, calm >= 2)


def run_em_restarts(
    problem: EMProblem[Parameters], starts: Sequence[Parameters], max_iter: int, tol: float
) -> EMResult[Parameters]:
    """With many starts, all take a few iterations, and only the two best go on."""
    shared, n_shards = Shared(problem), len(problem.shards)

    def climb_all(points: Sequence[Parameters], limit: int) -> list[EMResult[Parameters]]:
        # Either the starts or the shards go to the workers. Other machines get the data one way.
        workers = find_workers()
        if len(points) == 1 or (
            n_shards > 1 and (workers.client or len(points) < min(workers.size, n_shards))
        ):
            with ONE_BLAS_THREAD:
                return [run_em(problem, point, limit, tol) for point in points]
        return map_tasks("EM starts", run_em, [(shared, point, limit, tol) for point in points])

    def height(ascent: EMResult[Parameters]) -> float:
        return float(np.nan_to_num(ascent.history[-1], nan=-np.inf, neginf=-np.inf))

    if len(starts) <= 3 or max_iter <= SCREENING:
        return max(climb_all(starts, max_iter), key=height)
    leaders = sorted(climb_all(starts, SCREENING), key=height, reverse=True)[:2]
    going = [ascent for ascent in leaders if not ascent.converged]
    onward = (
        climb_all([ascent.parameters for ascent in going], max_iter - SCREENING) if going else []
    )
    finished = [
        b._replace(history=a.history + b.history[1:]) for a, b in zip(going, onward, strict=True)
    ]
    return max(finished + leaders, key=height)


class _Point(NamedTuple):
    parameters: Any
    objective: float
    statistics: Any


def _squarem_step(
    problem: EMProblem[Parameters], vector: Floats, like: Parameters
) -> _Point | None:
    # A wild leap may overflow, and is then turned down.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        parameters = problem.unflatten(vector, like) if np.abs(vector).max() < 1e8 else None
        if parameters is not None:
            objective, statistics = problem.e_step(parameters)
            if np.isfinite(objective):
                parameters = problem.m_step(statistics, parameters)
                return _Point(parameters, *problem.e_step(parameters))
    return None
