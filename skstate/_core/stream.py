"""Online filtering, one row at a time."""

from typing import Any, Protocol

import numpy as np

from .._saving.versioned import Versioned
from .._sequences.columns import Column
from .._sequences.elapsed import check_kind, elapsed_between, kind_of
from .._sequences.epoch import steps_since_epoch
from .._sequences.row import read_row, steps_between
from .._sequences.schema import Schema
from .._typing import Floats
from .results import StateEstimate


class OnlineFilter(Protocol):
    """A model's filter, holding the filtered distribution of the latest step.

    One with discrete states also has ``probabilities``: those fields of its latest estimate.
    One with seasons has ``set_time``, which takes the `Packed.time` of the next step.
    One in continuous time has ``elapsed``, which is set before each step, and a robust one has the
    ``weights`` of its latest row.
    """

    def restart(self) -> None:
        """Make the next step the first of a sequence."""

    def step(self, row: Floats) -> tuple[Any, Any, float]:
        """Take the next step; return the state's mean and covariance and the row's log density."""


class Stream(Versioned):
    """The filter of one sequence, fed row by row in constant time and memory. It pickles.

    Get one from an estimator's ``stream()``.
    """

    #: The unobserved steps taken since the latest row. They remain if the next row is refused.
    _n_crossed = 0

    def __init__(self, tracker: OnlineFilter, schema: Schema) -> None:
        self._online_filter = tracker
        self._schema = schema
        # The stamp of the latest row, if it had one.
        self._stamp: Column | None = None
        self._log_likelihood = 0.0

    def update(self, row: Any, *, time: Any = None) -> StateEstimate:
        """Take in the next row and return what ``filter`` would give for it.

        Parameters
        ----------
        row : 1-D array, dict, Series or one-row frame
            NaN, None or a name left out of a dict is missing.
        time : date, duration or number, optional
            The row's stamp, if neither its ``time_column`` nor its index holds it. Absent
            stamps since the previous row are unobserved steps, except in continuous time.

        Returns
        -------
        StateEstimate
            For this row, with its covariance; ``log_likelihood`` covers all the rows so far.
        """
        values, stamp = read_row(row, self._schema, time)
        if self._schema.continuous:
            self._tell_elapsed(stamp)
        elif stamp is not None:
            n_absent = steps_between(self._stamp, stamp, self._schema.clock) - 1
            self._cross_hole(n_absent, len(values))
            self._tell_time(stamp)
        mean, covariance, log_density = self._online_filter.step(values)
        self._stamp = stamp
        self._n_crossed = 0
        self._log_likelihood += log_density
        std = None if covariance is None else np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        probabilities = getattr(self._online_filter, "probabilities", {})
        return StateEstimate(
            mean=mean,
            std=std,
            covariance=covariance,
            weights=getattr(self._online_filter, "weights", None),
            log_likelihood=self._log_likelihood,
            **probabilities,
        )

    def _tell_elapsed(self, stamp: Column | None) -> None:
        expected = self._schema.continuous or ""
        check_kind(stamp, expected if self._stamp is None else kind_of(self._stamp))
        elapsed = elapsed_between(self._stamp, stamp)
        self._online_filter.elapsed = elapsed  # type: ignore[attr-defined]

    def _tell_time(self, stamp: Column) -> None:
        set_time = getattr(self._online_filter, "set_time", None)
        clock = self._schema.clock
        if set_time is not None and clock is not None:
            clock.check_type(stamp)
            set_time(float(steps_since_epoch(stamp, clock)[0]))

    def _cross_hole(self, n_steps: int, n_features: int) -> None:
        """Predict through the rest of ``n_steps`` unobserved steps, or restart if too many."""
        if n_steps < self._n_crossed:
            raise ValueError(
                "This row comes before one that was refused, and the stream has moved on to that "
                "one's time. Go on from there, or open a new stream."
            )
        if n_steps > self._schema.max_hole:
            self._online_filter.restart()
            self._n_crossed = n_steps
        while self._n_crossed < n_steps:
            self._online_filter.step(np.full(n_features, np.nan))
            self._n_crossed += 1
