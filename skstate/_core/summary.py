"""A fitted model in words and tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from .._typing import Floats

#: Columns by their heading. The first labels the rows.
SummaryTable = dict[str, list[Any]]

#: A larger table is cut short when it is shown.
MAX_ROWS = 60
MAX_COLUMNS = 13


@dataclass(frozen=True, repr=False)
class Summary:
    """What an estimator's ``summary`` returns. It prints as text, and as HTML in a notebook.

    Its wording and headings are for people to read, and may change.

    Attributes
    ----------
    title : str
    facts : dict
        A value for each short description.
    tables : dict
        By caption, a dict of columns, as ``DataFrame`` takes it.
    notes : list of str
        What to know before trusting the figures.
    """

    title: str
    facts: dict[str, Any]
    tables: dict[str, SummaryTable]
    notes: list[str]

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [f"{name:{width}}  {_text(value)}" for name, value in self.facts.items()]
        blocks = ["\n".join([self.title, "=" * len(self.title), *facts])]
        for caption, table in self.tables.items():
            labels, *others = _shown(table)
            columns = [[cell.ljust(max(map(len, labels))) for cell in labels]]
            columns += [[cell.rjust(max(map(len, each))) for cell in each] for each in others]
            rows = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
            blocks.append("\n".join([caption, "-" * len(caption), *rows]))
        return "\n\n".join([*blocks, *self.notes])

    def _repr_html_(self) -> str:
        facts = [_html_row("td", [name, _text(value)]) for name, value in self.facts.items()]
        parts = [f"<h4>{escape(self.title)}</h4>", f"<table>{''.join(facts)}</table>"]
        for caption, table in self.tables.items():
            headings, *rows = zip(*_shown(table), strict=True)
            body = _html_row("th", headings) + "".join(_html_row("td", row) for row in rows)
            parts.append(f"<table><caption>{escape(caption)}</caption>{body}</table>")
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        # These classes keep a notebook from reading dollar signs in names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return "-"
        return f"{value:,.1f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return " ".join(str(value).splitlines())


def _shown(table: SummaryTable) -> list[list[str]]:
    """The columns as text, each under its heading."""
    columns = []
    for heading, cells in list(table.items())[:MAX_COLUMNS]:
        cut = ["..."] * (len(cells) > MAX_ROWS)
        columns.append([*map(_text, [heading, *cells[:MAX_ROWS]]), *cut])
    return columns + [["..."] * len(columns[0])] * (len(table) > MAX_COLUMNS)


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def matrix_table(matrix: Floats, rows: Sequence[Any], columns: Sequence[Any]) -> SummaryTable:
    """A matrix with its labels."""
    table: SummaryTable = {"": list(rows)}
    for label, cells in zip(columns, matrix.T, strict=True):
        heading = str(label)
        while heading in table:
            heading += "_"
        table[heading] = cells.tolist()
    return table


def entries_by_state(name: str, value: Floats, *axes: Sequence[Any]) -> dict[str, Floats]:
    """Each entry of a parameter that has the states first, as ``name[label, ...]``.

    ``axes`` label its other axes. One that is absent or of another length is numbered.
    """
    labels = [
        axes[axis] if axis < len(axes) and len(axes[axis]) == size else range(size)
        for axis, size in enumerate(value.shape[1:])
    ]
    entries = {}
    for index in np.ndindex(value.shape[1:]):
        place = ", ".join(str(each[at]) for each, at in zip(labels, index, strict=True))
        entries[f"{name}[{place}]" if index else name] = value[(slice(None), *index)]
    return entries


def state_table(entries: dict[str, Floats], states: Sequence[Any]) -> SummaryTable:
    """A row for each entry, and a column for each state."""
    return matrix_table(np.array(list(entries.values())), list(entries), states)


def diagonal_roots(matrices: Floats) -> Floats:
    """The standard deviations of a stack of covariances."""
    return np.sqrt(matrices.diagonal(axis1=-2, axis2=-1))


def transition_tables(
    params: dict[str, Floats], states: Sequence[Any], covariates: Sequence[Any]
) -> dict[str, SummaryTable]:
    """The transition matrix of a chain, and the weights of each covariate."""
    caption = "Transitions, from the row to the column"
    tables = {caption: matrix_table(params["transition"], states, states)}
    for place, name in enumerate(covariates):
        weights = params["transition_weights"][..., place]
        caption = (
            f"Slopes of their log odds on {name}, about {params['transition_center'][place]:g}"
        )
        tables[caption] = matrix_table(weights, states, states)
    return tables
