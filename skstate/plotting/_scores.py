"""ScoreMapDisplay: a heat map of a search's scores over two parameters."""

from numbers import Real
from typing import Any, Self

import numpy as np

from ._drawing import axes_for, check_matrix

#: A map of more cells than this has no room for their numbers.
MAX_ANNOTATED_CELLS = 120
#: Above this point of the colour scale, a cell is too dark for black text.
_DARK_CELL = 0.6


class ScoreMapDisplay:
    """The cross-validated score over two parameters of a search, with the best cell framed.

    Make one with `from_estimator`.

    Parameters
    ----------
    scores : array of shape (n_row_values, n_column_values)
        Higher is better. NaN, for a pair that failed or was not tried, is left blank.
    row_values, column_values : list
        The values of the two parameters.
    row_name, column_name : str, default="n_neighbors" and "sigma"
        The labels of the axes.
    score_name : str, default="score"
        The label of the colour bar.

    Attributes
    ----------
    im_ : matplotlib AxesImage
        The map. Its ``colorbar`` is the colour bar.
    text_ : list of matplotlib Text
        The scores written in the cells, if there are at most 120.
    best_ : matplotlib Rectangle
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skstate import AnalogHMMImputer
    >>> from skstate.datasets import make_lorenz63
    >>> from skstate.plotting import ScoreMapDisplay
    >>> grid = {"n_neighbors": [3, 10], "sigma": ["std", 0.5, 0.1]}
    >>> search = GridSearchCV(AnalogHMMImputer(refine=None), grid, cv=2)
    >>> search = search.fit(make_lorenz63(400, random_state=0))
    >>> ScoreMapDisplay.from_estimator(search).column_values
    [0.1, 0.5, 'std']
    """

    def __init__(
        self,
        *,
        scores: Any,
        row_values: Any,
        column_values: Any,
        row_name: str = "n_neighbors",
        column_name: str = "sigma",
        score_name: str = "score",
    ) -> None:
        self.scores = scores
        self.row_values = row_values
        self.column_values = column_values
        self.row_name = row_name
        self.column_name = column_name
        self.score_name = score_name

    def plot(self, ax: Any = None) -> Self:
        """Draw, and return the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, that of a new figure.
        """
        sides = {"row_values": self.row_values, "column_values": self.column_values}
        scores = np.ma.masked_invalid(check_matrix("scores", self.scores, **sides))
        if not scores.count():
            raise ValueError("No score is finite. Search with error_score='raise' to see why.")
        ax = axes_for(ax, (6.4, 4))
        from matplotlib.patches import Rectangle

        self.im_ = ax.imshow(scores, origin="lower", aspect="auto", cmap="Blues")
        ax.figure.colorbar(self.im_, ax=ax, label=self.score_name)
        self.text_ = _annotate(ax, self.im_, scores) if scores.size <= MAX_ANNOTATED_CELLS else []
        row, column = divmod(int(scores.argmax()), scores.shape[1])
        self.best_ = ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False))
        self.best_.set(edgecolor="tab:orange", linewidth=2.5, clip_on=False, zorder=3)
        ax.set_yticks(range(scores.shape[0]), list(map(_tick_label, self.row_values)))
        ax.set_xticks(range(scores.shape[1]), list(map(_tick_label, self.column_values)))
        ax.set(ylabel=self.row_name, xlabel=self.column_name)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, parameters: Any = None, metric: str | None = None, ax: Any = None
    ) -> Self:
        """Plot the mean test scores of a search. Each cell is the best over any other parameters.

        Parameters
        ----------
        estimator : fitted GridSearchCV or RandomizedSearchCV
            Of any estimator or pipeline.
        parameters : pair of str, optional
            Those of the rows and of the columns, with or without a pipeline's prefix. By default
            ``n_neighbors`` and ``sigma``, or else the only two that the search varies.
        metric : str, optional
            Which score, if the search has several. By default, that of its ``refit``.
        ax : matplotlib Axes, optional
            By default, those of a new figure.

        Returns
        -------
        ScoreMapDisplay
        """
        if not hasattr(estimator, "cv_results_"):
            raise ValueError(
                f"ScoreMapDisplay needs a fitted search, but this {type(estimator).__name__} has "
                "no cv_results_. Fit a GridSearchCV over two parameters, and pass that."
            )
        results = estimator.cv_results_
        metric = _choose_metric(estimator, metric)
        candidates = results["params"]
        keys = _choose_parameters(candidates, parameters)
        tried = [i for i, params in enumerate(candidates) if set(keys) <= set(params)]
        row_values, rows = _levels([candidates[i][keys[0]] for i in tried])
        column_values, columns = _levels([candidates[i][keys[1]] for i in tried])
        scores = np.full((len(row_values), len(column_values)), np.nan)
        np.fmax.at(scores, (rows, columns), np.asarray(results[f"mean_test_{metric}"])[tried])
        short = [key.rpartition("__")[2] for key in keys]
        row_name, column_name = keys if short[0] == short[1] else short
        return cls(
            scores=scores,
            row_values=row_values,
            column_values=column_values,
            row_name=row_name,
            column_name=column_name,
            score_name=f"mean test {metric}",
        ).plot(ax)


def _annotate(ax: Any, image: Any, scores: Any) -> list[Any]:
    """Write each score that is not masked in its cell, with enough decimals to tell them apart."""
    decimals = int(np.clip(1 - np.floor(np.log10(np.ma.ptp(scores) or 0.1)), 0, 6))
    texts = []
    for row, column in np.argwhere(~np.ma.getmaskarray(scores)):
        score = scores[row, column]
        label = f"{score:.{decimals}f}".replace("-", "\N{MINUS SIGN}")
        color = "white" if image.norm(score) > _DARK_CELL else "black"
        text = ax.text(column, row, label, color=color, fontsize="small", ha="center", va="center")
        texts.append(text)
    return texts


def _choose_metric(search: Any, metric: str | None) -> str:
    """The score to show: the one asked for, the only one, or that of ``refit``."""
    prefix = "mean_test_"
    known = [key.removeprefix(prefix) for key in search.cv_results_ if key.startswith(prefix)]
    chosen = metric or (known[0] if len(known) == 1 else search.refit)
    if chosen not in known:
        raise ValueError(f"The search has the scores {known}. Set metric to one of them.")
    return str(chosen)


def _choose_parameters(candidates: list[dict[str, Any]], requested: Any) -> list[str]:
    """The full names, with any pipeline prefix, of the parameters of the rows and the columns."""
    searched = list(dict.fromkeys(key for params in candidates for key in params))

    def matches(name: str) -> list[str]:
        return (
            [name] if name in searched else [key for key in searched if key.endswith(f"__{name}")]
        )

    def is_varied(key: str) -> bool:
        return len({repr(params.get(key)) for params in candidates}) > 1

    names = ("n_neighbors", "sigma") if requested is None else np.atleast_1d(requested).tolist()
    found = [matches(name) for name in names]
    keys = [each[0] for each in found if len(each) == 1]
    if requested is None and len(keys) != 2:
        varied = [key for key in searched if is_varied(key)]
        keys = names = searched if len(searched) == 2 else varied
    if not len(names) == len(set(keys)) == 2:
        got = "" if requested is None else f"; got {requested!r}"
        raise ValueError(
            f"A map needs two parameters, and the search has {searched}. Name two of them in "
            f"parameters{got}."
        )
    if not any(set(keys) <= set(params) for params in candidates):
        raise ValueError(f"No candidate sets both of {keys}. Name two that share a grid.")
    return keys


def _levels(values: list[Any]) -> tuple[list[Any], list[int]]:
    """The distinct values, rising numbers first and the rest as they came; and each one's place."""
    keys = [value if isinstance(value, Real) else repr(value) for value in values]
    distinct = dict(zip(keys, values, strict=True))
    order = sorted(distinct, key=lambda key: np.inf if isinstance(key, str) else float(key))
    return [distinct[key] for key in order], [order.index(key) for key in keys]


def _tick_label(value: Any) -> str:
    """A parameter's value in short: four digits of a float, or a function's name."""
    return f"{value:.4g}" if isinstance(value, float) else getattr(value, "__name__", str(value))
