"""Notice a Gaussian fit that has spent a state on the tails of the others."""

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Floats

#: Such a state has less than this fraction of the steps, and a visit to it is shorter than this.
MAX_OCCUPANCY = 0.25
MAX_DURATION = 2.5
#: In some column it has this many times the variance of all the other states together.
MIN_VARIANCE_RATIO = 3.0


def warn_of_tail_state(
    transition_counts: Floats, means: Floats, covariances: Floats, labels: AnyArray
) -> None:
    """It is rare, brief, wide, and centred within its own standard deviation of the others."""
    visits = transition_counts.sum(axis=1)
    variances = np.einsum("kaa->ka", covariances)
    for state, label in enumerate(labels.tolist()):
        exits = visits[state] - transition_counts[state, state]
        if not visits[state] < min(MAX_OCCUPANCY * visits.sum(), MAX_DURATION * exits):
            continue
        weights = np.where(np.arange(len(visits)) == state, 0, visits)
        center = np.average(means, axis=0, weights=weights)
        variance = np.average(variances + (means - center) ** 2, axis=0, weights=weights)
        is_wide = variances[state] > MIN_VARIANCE_RATIO * variance
        if is_wide.any() and ((means[state] - center) ** 2 < variances[state]).all():
            warn(
                f"State {label!r} is rare, brief and much wider than the others, so it seems to "
                "hold their heavy tails and not a regime. Try emission='student'."
            )
            return
