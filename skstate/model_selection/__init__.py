"""Cross-validation for sequences: a splitter, and a scorer for any imputer."""

from ._scoring import MaskedErrorScorer
from ._splitting import SequenceKFold

__all__ = ["MaskedErrorScorer", "SequenceKFold"]
