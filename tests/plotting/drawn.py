"""Read back what is on the axes."""

import numpy as np


def spans(collection):
    """The left and right end of each polygon."""
    return [(p.vertices[:, 0].min(), p.vertices[:, 0].max()) for p in collection.get_paths()]


def heights(collection, x):
    """The lowest and highest corner at a position."""
    corners = np.vstack([path.vertices for path in collection.get_paths()])
    there = corners[np.abs(corners[:, 0] - x) < 1e-7, 1]
    return there.min(), there.max()


def ticks(axis):
    axis.figure.canvas.draw()
    return [label.get_text() for label in axis.get_ticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
