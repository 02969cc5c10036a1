"""What the experts do not see: each sequence's own level and scale, and then the seasons."""

from .panel import PanelStage
from .protocol import AdjustmentStage
from .seasons import SeasonStage

#: In the order in which they are taken out.
ADJUSTMENTS: list[AdjustmentStage] = [PanelStage(), SeasonStage()]

__all__ = ["ADJUSTMENTS", "AdjustmentStage"]
