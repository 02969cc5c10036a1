"""A small neural network that corrects the linear estimate, from the cells around each gap."""

from .learning import NetworkStage

__all__ = ["NetworkStage"]
