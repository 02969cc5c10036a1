"""One reading with Student's t noise: its density, and the posterior moments of a Gaussian signal.

Such noise is Gaussian with a variance whose inverse, the reading's *weight*, is gamma distributed.
The integral over the log of that variance is smooth, so the trapezoidal rule needs few nodes.
"""

from math import lgamma

import numpy as np

from ..._runtime.compilation import inplace_kernel
from ..._typing import Floats

#: The nodes are this far apart, in standard deviations of the integrand. Densities are then right
#: to about 1e-4.
SPACING = 1.1
#: The nodes start where the prior is this far below its peak, and end at a term this small.
LOG_HEAD = 14.0
TAIL = 1e-7
#: Keeps the nodes finite.
MAX_VARIANCE = 1e200


def make_quadrature(degrees_of_freedom: Floats) -> Floats:
    """For each: the gamma's shape, the nodes' spacing, the first node, and a log normaliser."""
    rows = []
    for shape in degrees_of_freedom / 2:
        spacing = SPACING / np.sqrt(shape + 1)
        first = 1 / (1 + LOG_HEAD / shape + np.sqrt(2 * LOG_HEAD / shape))
        constant = shape * np.log(shape) - lgamma(shape) + np.log(spacing / np.sqrt(2 * np.pi))
        rows.append([shape, spacing, first, constant])
    return np.array(rows).reshape(-1, 4)


@inplace_kernel
def student_update(
    innovation: float, signal_variance: float, quadrature: Floats
) -> tuple[float, float, float, float]:
    """Both are in units of the noise's scale.

    Returns the log density, the posterior mean and variance of the standardised signal, and the
    expected weight. A reading that may or may not be wild can raise that variance above 1.
    """
    shape = quadrature[0]
    spacing = quadrature[1]
    noise = quadrature[2]
    square = min(innovation * innovation, MAX_VARIANCE)
    signal_variance = min(signal_variance, MAX_VARIANCE)
    covariance = np.copysign(np.sqrt(signal_variance) * np.sqrt(square), innovation)
    log_noise = np.log(noise)
    growth = np.exp(spacing)
    # The sums are relative to the largest exponent so far. The mean and variance are Welford's.
    peak = -np.inf
    total = 0.0
    mean = 0.0
    variance = 0.0
    weight = 0.0
    while True:
        precision = 1 / (signal_variance + noise)
        exponent = -shape * (log_noise + 1 / noise) - square * precision / 2
        ratio = np.exp(-abs(exponent - peak))
        term = np.sqrt(precision)
        if exponent > peak:
            peak = exponent
            total *= ratio
            variance *= ratio
            weight *= ratio
        else:
            term *= ratio
        deviation = covariance * precision - mean
        share = term / (total + term)
        mean = (1 - share) * mean + share * covariance * precision
        variance += term * noise * precision + total * share * deviation * deviation
        weight += term / noise
        total += term
        if not (noise < 1 + square + signal_variance or term > TAIL * total):
            return quadrature[3] + peak + np.log(total), mean, variance / total, weight / total
        noise *= growth
        log_noise += spacing
