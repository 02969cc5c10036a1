"""Whether an analog estimate adds anything to the linear one, on held-out cells."""

from typing import NamedTuple

import numpy as np

from .._typing import Floats
from ._base_models import LinearSmoother
from ._normaliser import Normaliser
from ._validation import HoldOut, MaskedValidation

#: An analog wins if it brings the linear estimate's typical error down to this fraction, and its
#: squared error too.
STACKING_MARGIN = 0.97
#: It also wins if it brings the squared error down to this, however it does in short gaps.
CLEAR_MARGIN = 0.8


class AnalogContest(NamedTuple):
    """Masked segments, and the ``linear`` estimate of them, which an analog must add to."""

    validation: MaskedValidation
    linear: Floats

    @classmethod
    def of(
        cls,
        hold_out: HoldOut,
        normaliser: Normaliser,
        linear: LinearSmoother,
        max_rows: int | None = None,
    ) -> "AnalogContest":
        # The catalog that suits other gaps need not suit the table's own.
        own = [] if hold_out.segments.observed.all() or hold_out.legacy else ["own", "own"]
        effort = 3 if max_rows is None else 0.5
        masked = hold_out.mask([*own, "rows", "columns", "sparse"], effort, linear, max_rows)
        validation = normaliser.normalise_validation(masked, causal=False)[0]
        return cls(validation, linear.process.smooth(validation.masked, linear.noise).mean)

    def error(self, estimate: Floats) -> float:
        """The absolute error of the best mixture with the linear estimate, as a geometric mean.

        An ordinary mean would be all about the gaps that nothing can fill.
        """
        return float(np.exp(np.log(np.abs(self._mixed(estimate)) + 0.01).mean(axis=1).min()))

    def is_won_by(self, estimate: Floats) -> bool:
        """By the squared error too, since a column that is mostly 0 flatters a median."""
        mixed, alone = (np.mean(self._mixed(each) ** 2, axis=1) for each in (estimate, self.linear))
        is_better = self.error(estimate) < STACKING_MARGIN * self.error(self.linear)
        return bool(mixed.min() < (STACKING_MARGIN if is_better else CLEAR_MARGIN) * alone.min())

    def _mixed(self, estimate: Floats) -> Floats:
        """The errors of ten mixtures, of shape (10, n_hidden)."""
        errors = (np.stack([self.linear, estimate]) - self.validation.truth)[
            :, self.validation.hidden
        ]
        return np.linspace([0.9, 0.1], [0, 1], 10) @ errors
