"""What the Displays draw with. matplotlib is optional, so it is imported only when called for."""

from importlib import import_module
from typing import Any

import numpy as np

from .._sequences.columns import read_column
from .._typing import AnyArray, Booleans, Floats

INK = "0.15"
TRUTH = "tab:orange"
#: Width and height, in inches, of a new figure with a time axis.
WIDE_FIGURE = (9, 3.2)

#: The units of an axis of durations, in seconds, and how many of one it must span to use it.
_DURATIONS = [("days", 86400.0), ("hours", 3600.0), ("minutes", 60.0)]
_MIN_UNITS = 3
#: An outline keeps a rare short run in sight, but more outlines than this merge into a block.
_MAX_OUTLINED_RUNS = 200


def require_matplotlib() -> None:
    """Raise an ImportError that names the extra to install."""
    try:
        import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib. Install the plot extra: pip install "skstate[plot]"'
        ) from error


def axes_for(ax: Any, size: tuple[float, float] = WIDE_FIGURE) -> Any:
    """The caller's axes, or those of a new figure of ``size`` inches."""
    require_matplotlib()
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes; got {type(ax).__name__}. For several panels, draw a "
            "Display on each."
        )
    return ax


def check_series(name: str, values: Any, time: Any) -> Floats:
    """A constructor's array, which must have a number for each stamp."""
    numbers = np.asarray(values, dtype=np.float64)
    if numbers.shape != (len(time),):
        raise ValueError(
            f"{name} must have one number for each of the {len(time)} entries of time; got shape "
            f"{numbers.shape}."
        )
    return numbers


def check_matrix(name: str, values: Any, **sides: Any) -> Floats:
    """A constructor's matrix, whose rows and columns go with two other arguments."""
    numbers = np.asarray(values, dtype=np.float64)
    shape = tuple(map(len, sides.values()))
    if numbers.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape}, to match {' and '.join(sides)}; got {numbers.shape}."
        )
    return numbers


def set_time_axis(ax: Any, time: Any, name: str) -> AnyArray:
    """Label the horizontal axis, and give the position of each stamp on it."""
    from matplotlib import dates

    x = read_column(name, time).as_time().values
    if x.dtype.kind == "M":
        zone = getattr(next(iter(time)), "tzinfo", None)
        ax.xaxis_date(zone)
        min_ticks = 4 if ax.bbox.width > 5 * ax.figure.dpi else 2  # or else dates overlap
        locator = dates.AutoDateLocator(zone, minticks=min_ticks, maxticks=2 * min_ticks + 2)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        name = name if zone is None else f"{name} ({zone})"
    elif x.dtype.kind == "m":  # matplotlib has no axis of durations
        seconds = x / np.timedelta64(1, "s")
        unit, unit_seconds = _duration_unit(np.ptp(seconds))
        x = seconds / unit_seconds
        name = f"{name} ({unit})"
    ax.set_xlabel(name)
    ax.set_xmargin(0)
    return x


def _duration_unit(span: float) -> tuple[str, float]:
    """The name and length of the longest unit that suits an axis of ``span`` seconds."""
    for unit, seconds in _DURATIONS:
        if span >= _MIN_UNITS * seconds:
            return unit, seconds
    return "seconds", 1.0


def step_edges(x: AnyArray) -> Floats:
    """Shape (n_points + 1,): a step lasts until the next, and the last for as long as is usual."""
    from matplotlib import dates

    starts = dates.date2num(x) if x.dtype.kind == "M" else x.astype(np.float64)
    return np.append(starts, starts[-1] + (np.median(np.diff(starts)) if len(x) > 1 else 1))


def draw_runs(
    ax: Any, edges: Floats, marked: Booleans, span: tuple[float, float], **style: Any
) -> Any:
    """A bar over each run of marked steps. ``span`` is its bottom and height."""
    runs = edges[np.flatnonzero(np.diff(marked, prepend=False, append=False))].reshape(-1, 2)
    outline = 0.5 if len(runs) <= _MAX_OUTLINED_RUNS else 0
    extents = np.column_stack([runs[:, 0], runs[:, 1] - runs[:, 0]])
    return ax.broken_barh(extents.tolist(), span, linewidth=outline, snap=False, **style)


def draw_line(ax: Any, x: AnyArray, values: Floats, **style: Any) -> Any:
    """A line that breaks at NaN, with a dot for each value that it would leave unseen."""
    drawn = np.pad(np.isfinite(values), 1)
    alone = drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
    dots = {"marker": ".", "markersize": 3, "markevery": alone} if alone.any() else {}
    return ax.plot(x, values, **dots, **style)[0]


def draw_band(ax: Any, x: AnyArray, lower: Floats, upper: Floats, **style: Any) -> Any:
    """A translucent area between two curves."""
    return ax.fill_between(x, lower, upper, alpha=0.25, linewidth=0, **style)


def interval_label(coverage: float | None) -> str:
    """A band's entry in the legend, such as "90% interval", for its coverage."""
    return "interval" if coverage is None else f"{100 * coverage:g}% interval"


def draw_legend(ax: Any) -> None:
    """In a row above the axes, where it hides no data. Only a band's label may come twice."""
    entries = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        key = id(handle) if label.endswith("interval") else label
        entries[key] = handle
    ax.legend(
        handles=list(entries.values()),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=min(len(entries), 5),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
    )
