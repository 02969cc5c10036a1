"""The experts. To add one, write its `Expert` and its `ExpertStage` in a file, and list it here."""

from .._stage import ExpertStage
from .analog import AnalogStage
from .cycles import CyclesStage
from .interpolation import InterpolationStage
from .linear import LinearStage
from .local import LocalStage
from .network import NetworkStage
from .structural import StructuralStage

#: The weight starts on the first two. Each may read the estimates of those before it.
EXPERTS: list[ExpertStage] = [
    StructuralStage(),
    InterpolationStage(),
    LinearStage(),
    CyclesStage(),
    NetworkStage(),
    AnalogStage(),
    LocalStage(),
]

__all__ = ["EXPERTS"]
