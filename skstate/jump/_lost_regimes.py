"""Warn if the filter rounded a regime's probability to zero, and later rows would revive it.

A chain without zeros soon enters that regime again. One with zeros may never do so.
"""

import numpy as np

from .._runtime.user_warnings import warn
from .._typing import Floats, Integers
from ..chain._trellis import safe_log
from ._regimes import RegimeChain, RegimePosterior

#: A lost regime matters once its true probability would pass this.
MIN_REVIVED = 0.01
#: Keeps the sums finite where a regime is impossible.
MIN_LOG_GAIN = -1e6


def warn_of_lost_regimes(
    chain: RegimeChain, log_likelihoods: Floats, filtered: RegimePosterior, age: Integers
) -> None:
    """The path that stays in a regime from its last positive probability is a lower bound."""
    if chain.transition.all():
        return
    for regime, log_stay in enumerate(safe_log(chain.transition.diagonal())):
        probability = filtered.probabilities[:, regime].sum(axis=1)
        if probability.all():
            continue
        own = log_likelihoods[:, chain.branch_index[regime, regime]]
        with np.errstate(invalid="ignore"):  # a row that no regime could have
            gains = np.cumsum(np.fmax(log_stay + own - filtered.log_density, MIN_LOG_GAIN))
            last = np.maximum.accumulate(np.arange(len(age)) * ((probability > 0) | (age == 0)))
            bound = safe_log(probability[last]) + gains - gains[last]
        if np.any((probability == 0) & (bound > np.log(MIN_REVIVED))):
            warn(
                f"Regime {regime} became so unlikely that it was dropped, and the zeros in "
                "transition keep it from returning, though later rows favour it. The answers there "
                "are wrong. Set robust=True, mark the wild rows as missing, or replace those zeros "
                "by a small number."
            )
