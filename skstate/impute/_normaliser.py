"""What the base models do not see: each sequence's level and scale, and then the seasons."""

from dataclasses import dataclass

import numpy as np

from .._sequences.packed import Packed
from .._typing import Floats
from ._seasons import Seasons
from ._sequence_scaler import SequenceScaler, SequenceScaling
from ._validation import MaskedValidation


@dataclass(frozen=True)
class Normaliser:
    """Either stage may be absent."""

    scaler: SequenceScaler | None = None
    seasons: Seasons | None = None

    def estimate(self, packed: Packed, causal: bool) -> SequenceScaling | None:
        """From each whole sequence, or if ``causal`` from its rows so far."""
        scaling = None if self.scaler is None else self.scaler.estimate(packed, causal)
        if self.seasons is None:
            return scaling
        scaled = packed if scaling is None else scaling.normalise(packed)
        return with_seasons(scaling, *self.seasons.estimate(scaled, causal))

    def normalise(self, packed: Packed) -> Packed:
        """By each whole sequence."""
        scaling = self.estimate(packed, causal=False)
        return packed if scaling is None else scaling.normalise(packed)

    def normalise_validation(
        self, validation: MaskedValidation, causal: bool
    ) -> tuple[MaskedValidation, SequenceScaling | None]:
        """By the cells that masking left. A level that these do not show is no model's error."""
        scaling = self.estimate(validation.masked, causal)
        if scaling is not None:
            validation = validation._replace(
                masked=scaling.normalise(validation.masked),
                truth=(validation.truth - scaling.level) / scaling.scale,
                hidden=validation.hidden & (scaling.unseen_variance == 0),
            )
        return validation, scaling

    def looks_ahead(self, packed: Packed) -> bool:
        """Whether smoothing normalises a row by later ones, and so otherwise than a filter does."""
        return self.scaler is not None or (self.seasons is not None and packed.time is None)


def with_seasons(scaling: SequenceScaling | None, level: Floats, scale: Floats) -> SequenceScaling:
    """The scaling that also takes out a seasonal ``level`` and ``scale``."""
    if scaling is None:
        zeros = np.zeros(level.shape)
        return SequenceScaling(level, scale, zeros, zeros, level)
    seasonal = scaling.scale * level
    return scaling._replace(
        level=scaling.level + seasonal, scale=scaling.scale * scale, seasonal=seasonal
    )
