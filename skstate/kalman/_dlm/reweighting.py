"""Smoothing under Student's t noise, by variational EM: reweight the readings, and smooth again."""

import numpy as np

from ..._typing import Floats
from .arrays import Block, Readings, Results, Reweighting, make_results
from .filter import initial_state, run_filter
from .smoother import run_smoother

#: The filter's weights are a good start. The number is fixed, so that a sequence's result does not
#: depend on the others in its table.
N_REWEIGHTINGS = 6
#: Keeps the variance of a wild reading finite.
MIN_WEIGHT = 1e-100


def fit_weights(block: Block, readings: Readings, weights: Floats, results: Results) -> Reweighting:
    """Fill the block's columns of ``weights``, and add its log densities to ``results``."""
    n_steps, n_sensors = weights.shape
    reweighting = Reweighting(weights, np.ones(n_steps))
    filtered = make_results(0, 0, 0)._replace(log_density=results.log_density)
    run_filter(block, readings, initial_state(block), filtered, reweighting)
    smoothed = make_results(n_steps, 0, n_sensors, "signal_mean", "signal_variance")
    for _ in range(N_REWEIGHTINGS):
        run_smoother(block, readings, reweighting, smoothed)
        for place, sensor in enumerate(block.sensors):
            weights[:, sensor] = _expected_weights(block, place, readings, smoothed)
    return reweighting


def _expected_weights(block: Block, place: int, readings: Readings, smoothed: Results) -> Floats:
    """Those of one sensor, NaN where it has no reading."""
    sensor = block.sensors[place]
    noise = block.noise_variance[place]
    if len(readings.variances):
        noise = np.nan_to_num(readings.variances[:, sensor], nan=noise)
    degrees_of_freedom = 2 * block.quadrature[place, 0]
    errors = readings.values[:, sensor] - smoothed.signal_mean[:, sensor]
    with np.errstate(over="ignore"):
        squares = errors**2 + smoothed.signal_variance[:, sensor]
        relative = squares / np.where(noise > 0, noise, np.inf)
    return np.maximum((degrees_of_freedom + 1) / (degrees_of_freedom + relative), MIN_WEIGHT)
