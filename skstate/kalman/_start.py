"""Where EM starts: a guess of every unknown cell, and the closed form on that guess."""

from dataclasses import replace

import numpy as np

from .._sequences.gaps import interpolate
from .._sequences.packed import Packed
from .._stats.scaling import Scaling
from .._typing import Floats
from ._inference import make_output, run_smoother
from ._learning import Learning
from ._parameters import REQUIRED, STRUCTURES, Parameters
from ._plan import Plan
from ._system import make_steps


def prepare(
    plan: Plan, pairs: Packed, controls: Floats, alpha: float, n_init: int, rng: np.random.Generator
) -> tuple[Learning, list[Parameters]]:
    """The problem and its starting points. Only the first is free of chance."""
    given = plan.parameters()
    system = given.system()
    steps = make_steps(system, pairs.values, controls, pairs.age)
    if plan.form.paired and all(n in plan.given for n in plan.form.shapes if n in REQUIRED):
        output = make_output(len(pairs), plan.form.n_pair, "variance")
        mean, spread, _, _ = run_smoother(system, steps, output)
        guess: Floats = mean + np.sqrt(spread[:, 0]) * np.random.default_rng(0).standard_normal(
            mean.shape
        )
    else:
        guess = _guess(plan, pairs, None)
    n_bins = max(system.horizon, 2)
    learning = Learning.prepare(plan.form, plan.free, pairs, controls, guess, alpha, n_bins)
    starts = [_regress(plan, learning, guess, given, keep_given=True)]
    for _ in range(0 if pairs.observed.all() else n_init - 1):
        starts.append(_regress(plan, learning, _guess(plan, pairs, rng), given, keep_given=False))
    return learning, starts


def _regress(
    plan: Plan, learning: Learning, guess: Floats, given: Parameters, keep_given: bool
) -> Parameters:
    pairs = learning.pairs
    unset = set(plan.given) if keep_given else set()
    if keep_given and unset.issuperset(name for name in plan.form.shapes if name in REQUIRED):
        return given
    if not plan.form.paired and not pairs.observed[:, : plan.form.n_hidden].any(axis=0).all():
        # A state made from past rows would be predicted without error, and EM never leaves that.
        unset |= set(STRUCTURES["classic"])
    free = {name: mask & (name not in unset) for name, mask in plan.free.items()}
    doubt = (0.25 * learning.moves + 1e-9 * Scaling.learn(guess).scale ** 2) * ~pairs.observed
    values = {
        name: np.eye(len(value)) * _target_scale(learning, name) ** 2 * free[name]
        + value * ~free[name]
        if name.endswith("_cov") and free[name].any()
        else value
        for name, value in given.values.items()
    }
    return learning.holding(free).regress(guess, doubt, replace(given, values=values))


def _target_scale(learning: Learning, covariance: str) -> Floats:
    line = next(line for line in learning.form.lines if line.covariance == covariance)
    return learning.regressions[0].scale[line.targets]


def _guess(plan: Plan, pairs: Packed, rng: np.random.Generator | None) -> Floats:
    m, scaling = plan.form.n_hidden, Scaling.learn(pairs.values)
    standard = pairs.with_values(scaling.standardise(pairs.values))
    filled = interpolate(standard)
    observed = pairs.with_values(filled[:, m:])
    latent = np.flatnonzero(~pairs.observed[:, :m].any(axis=0))
    for cell in np.setdiff1d(np.flatnonzero(~pairs.observed[:, :m].all(axis=0)), latent):
        filled[:, cell] = _from_observations(
            standard.with_values(standard.values[:, [cell]]), observed
        )
    if len(latent) and "observation" not in plan.given:
        filled[:, latent] = _predictable_directions(observed, len(latent), rng)
    guess = np.where(pairs.observed, pairs.values, scaling.restore(filled))
    if len(latent) and "observation" in plan.given:
        guess[:, latent] = _invert(plan, pairs.with_values(guess[:, m:]))[:, latent]
    if rng is not None:
        guess += 0.3 * rng.standard_normal(guess.shape) * guess.std(axis=0) * ~pairs.observed
    return guess


def _shifted(packed: Packed, shifts: range) -> Floats:
    """The rows at those distances side by side; the ends of a sequence repeat."""
    steps, age, remaining = np.arange(len(packed)), packed.age, packed.remaining
    return np.hstack([packed.values[steps + np.clip(shift, -age, remaining)] for shift in shifts])


def _from_observations(state: Packed, observed: Packed) -> Floats:
    """A regression on the observations, joined to the known values by its interpolated error."""
    known, design = state.observed[:, 0], np.column_stack([observed.values, np.ones(len(state))])
    gram = design[known].T @ design[known] + np.eye(design.shape[1])
    fitted = design @ np.linalg.solve(gram, design[known].T @ state.values[known])
    return (fitted + interpolate(state.with_values(state.values - fitted)))[:, 0]


def _predictable_directions(
    observed: Packed, count: int, rng: np.random.Generator | None
) -> Floats:
    """A subspace start: the leading principal components of the future as the past predicts it."""
    n_observed = observed.values.shape[1]
    depth = max(
        -(-count // n_observed) + 1, min(10, 60 // n_observed, len(observed) // (10 * n_observed))
    )
    past, future = _shifted(observed, range(-depth, 1)), _shifted(observed, range(depth))
    gram = past.T @ past
    weights = np.linalg.solve(gram + 1e-3 * len(past) * np.eye(len(gram)), past.T @ future)
    _, axes = np.linalg.eigh(weights.T @ gram @ weights)
    axes = axes[:, ::-1][:, : count if rng is None else 2 * count + 1]
    if rng is not None:
        axes = axes @ rng.standard_normal((axes.shape[1], count))
    axes *= np.where(axes[np.abs(axes).argmax(axis=0), np.arange(count)] < 0, -1, 1)
    states = past @ (weights @ axes)
    return Scaling.learn(states).standardise(states)


def _invert(plan: Plan, observed: Packed) -> Floats:
    """States in the caller's own coordinates, from the known matrices and the next few rows."""
    given, m = plan.parameters(), plan.form.n_hidden
    shown, moves = given.stack("observation"), given.stack("transition").mean(axis=0)
    scale, offset = (
        Scaling.learn(observed.values).scale,
        given.stack("observation_offset").mean(axis=0),
    )
    around = _shifted(observed, range(-1, 2)).reshape(len(observed), 3, -1)
    rows = observed.with_values(([0.25, 0.5, 0.25] @ around - offset) / scale)
    blocks = [shown.mean(axis=0) / scale[:, None]]
    while len(blocks) < m and np.linalg.matrix_rank(np.vstack(blocks)) < m:
        blocks.append(blocks[-1] @ moves)
    states = _shifted(rows, range(len(blocks))) @ np.linalg.pinv(np.vstack(blocks)).T
    unseen = states.std(axis=0) == 0
    if unseen.any() and np.ptp(rows.values) > 0:
        centred = rows.with_values(rows.values - rows.values.mean(axis=0))
        states[:, unseen] += _predictable_directions(centred, m, None)[:, unseen]
    return states
