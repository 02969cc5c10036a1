"""Dask frames: tables in partitions, any of whose sequences may lie in several of them."""

from .grouping import Grouped, group_sequences
from .overlap import Overlap, map_with_overlap
from .partition import PartitionFormat, blank_rows, stack
from .sampling import Sample, draw_sample, is_small
from .table import PartitionedTable

__all__ = [
    "Grouped",
    "Overlap",
    "PartitionFormat",
    "PartitionedTable",
    "Sample",
    "blank_rows",
    "draw_sample",
    "group_sequences",
    "is_small",
    "map_with_overlap",
    "stack",
]
