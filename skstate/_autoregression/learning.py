"""Learn an autoregression from data with gaps, by stochastic EM.

The E step completes the table with its posterior mean and one posterior deviation, whose Gram
matrices add up to an unbiased estimate of the expected one. Rows are weighted as under Student's t,
so that a few jumps do not set the coefficients.
"""

from dataclasses import replace

import numpy as np

from .._sequences.gaps import interpolate
from .._sequences.packed import Packed, sample_segments
from .._typing import Booleans, Floats, Integers
from .lags import longest_lag, select_lags
from .process import VARProcess
from .regression import choose_shrinkage, design, fit_process, gram

#: The degrees of freedom of the weights.
TAILS = 6.0
#: Rows beyond these add more time than accuracy.
MOST_ROWS = 60_000


def learn_var_process(
    packed: Packed,
    noise: Floats | None,
    lags: Integers | None = None,
    aside: Booleans | None = None,
) -> tuple[VARProcess, VARProcess]:
    """The process, and one whose last regression leaves out the steps set ``aside``, to validate.

    ``noise`` is that of the training data itself. Without ``lags``, they are selected.
    """
    picked, rng = _pick(packed, 0 if lags is None else int(lags[-1])), np.random.default_rng(0)
    packed, aside = (
        packed.at(picked),
        np.zeros(len(picked), bool) if aside is None else aside[picked],
    )
    seen, d = packed.observed.any(axis=1), packed.values.shape[1]
    known_share = float(packed.observed[seen].mean()) if seen.any() else 1.0
    n_rounds = 3 + int(np.ceil(12 * (0.4 if noise is not None else min(1 - known_share, 0.6))))
    candidates = np.arange(1, longest_lag(packed) + 1) if lags is None else lags
    mean, deviation, weights = interpolate(packed), None, np.maximum(seen * 1.0, 1e-6)

    def steps_for(lags: Integers) -> Integers:
        reached = packed.age >= lags[-1]
        return np.flatnonzero(reached & seen if np.sum(reached & seen) > 1 else reached)

    def moments(steps: Integers, lags: Integers) -> Floats:
        total = gram(mean, steps, lags, weights[steps])
        if deviation is None:
            return total
        return total + gram(deviation, steps, lags, weights[steps], constant=0.0)

    chosen = candidates
    for turn in range(n_rounds):
        tuning = turn in (0, n_rounds // 2 + 1)
        if tuning and lags is None:
            steps = steps_for(candidates)
            chosen = select_lags(moments(steps, candidates), d, len(steps) * known_share)
        steps = steps_for(chosen)
        folds = [moments(part, chosen) for part in np.array_split(steps, 3)]
        if tuning:
            shrinkage = choose_shrinkage(folds, d)
        total = np.sum(folds, axis=0)
        process = fit_process(total, chosen, d, shrinkage)
        if turn == n_rounds - 1:
            break
        if noise is not None or not packed.observed.all():
            mean, _, deviations = process.smooth(packed, noise, None, 1, rng)
            deviation = deviations[:, 0]
        misfit = _misfits(process, mean if deviation is None else mean + deviation, steps)
        weights[steps] = (TAILS + d) / (TAILS + misfit)
        weights[steps] /= weights[steps].mean()
    process, left_out = _stabilise(process), steps[aside[steps]]
    if not 0 < len(left_out) < len(steps) - 2:
        return process, process
    return process, _stabilise(fit_process(total - moments(left_out, chosen), chosen, d, shrinkage))


def _pick(packed: Packed, reach: int) -> Integers:
    """Stretches that are long beside the longest lag, or else every step."""
    n_steps = max(MOST_ROWS, 4 * reach)
    picked = sample_segments(packed, n_steps, min(12, n_steps // (4 * reach + 1) or 1))
    enough = 2 * np.sum(packed.at(picked).age >= reach) >= len(picked)
    return picked if enough else np.arange(len(packed))


def _misfits(process: VARProcess, values: Floats, steps: Integers) -> Floats:
    lags, weights, offsets = process.equations()
    whitener = np.column_stack([offsets[-1], weights[-1]]).T
    parts = np.array_split(steps, len(steps) * len(whitener) // 2**21 + 1)
    return np.concatenate(
        [np.sum((design(values, part, lags[1:]) @ whitener) ** 2, axis=1) for part in parts]
    )


def _stabilise(process: VARProcess) -> VARProcess:
    """Pull explosive roots back to the unit circle, so that no long gap runs away."""
    d, lags = process.offsets.shape[1], process.lags
    radius = process.radius()
    if radius <= 1:
        return process
    coefficients = process.coefficients.copy()
    coefficients[-1] *= np.repeat(radius ** -lags.astype(float), d)
    return replace(process, coefficients=coefficients)
