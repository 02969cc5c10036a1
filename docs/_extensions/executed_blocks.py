"""Run the Python blocks of Markdown pages, and show what each prints and draws below it.

The build fails if one raises or warns. The blocks of a page share a namespace and an empty working
folder. Every build runs them all, since a page that has not changed can still be broken by a change
to the library.
"""

import traceback
import warnings
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
from markdown_it import MarkdownIt
from matplotlib import pyplot
from sklearn import config_context
from sphinx.util import logging

logger = logging.getLogger(__name__)

#: Within the source folder.
FIGURES = "generated/figures"
#: For each page, the Markdown of each block's output, by the number of the block's last line.
OUTPUTS = {}


def python_blocks(page):
    for token in MarkdownIt().parse(page.read_text(encoding="utf-8")):
        if token.type == "fence" and token.info.split()[:1] in (["python"], ["py"]):
            first_line, last_line = token.map
            # Padded, so that a traceback gives the line of the page.
            yield last_line, "\n" * (first_line + 1) + token.content


def run_page(page, source_folder):
    namespace = {"__name__": "__main__"}
    outputs = {}
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        warnings.catch_warnings(),
        config_context(),
    ):
        for category in (UserWarning, RuntimeWarning, FutureWarning):
            warnings.simplefilter("error", category)
        for line, block in python_blocks(page):
            with redirect_stdout(StringIO()) as printed:
                exec(compile(block, str(page), "exec"), namespace)
            text = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
            outputs[line] = text + save_figures(source_folder, f"{page.stem}_{line}")
    return outputs


def save_figures(source_folder, name):
    """Close the open figures, and return the Markdown that shows them."""
    (source_folder / FIGURES).mkdir(parents=True, exist_ok=True)
    images = ""
    for number in pyplot.get_fignums():
        path = f"{FIGURES}/{name}_{number}.png"
        pyplot.figure(number).savefig(source_folder / path, bbox_inches="tight")
        images += f"\n![The plot that the code above draws](/{path})\n"
    pyplot.close("all")
    return images


def run_pages(app):
    matplotlib.use("Agg")
    for pattern in app.config.executed_pages:
        pages = sorted(page.resolve() for page in Path(app.confdir).glob(pattern))
        if not pages:
            logger.warning("executed_pages has %r, which matches no file", pattern)
        for page in pages:
            try:
                OUTPUTS[page] = run_page(page, Path(app.srcdir))
                logger.info("ran %d block(s) of %s", len(OUTPUTS[page]), page.name)
            except (Exception, SystemExit):
                logger.error("A Python block of %s failed:\n%s", page, traceback.format_exc())
                app.statuscode = 1
                pyplot.close("all")


def insert_outputs(app, docname, source):
    outputs = OUTPUTS.get(Path(app.env.doc2path(docname)).resolve(), {})
    if any(outputs.values()):
        app.env.note_reread()
    lines = enumerate(source[0].splitlines(keepends=True), start=1)
    source[0] = "".join(line + outputs.get(number, "") for number, line in lines)


def setup(app):
    app.add_config_value("executed_pages", [], "")
    app.connect("builder-inited", run_pages)
    app.connect("source-read", insert_outputs)
    return {"parallel_read_safe": True}
