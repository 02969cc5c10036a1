"""Run the Python blocks of Markdown pages, and fail the build if one raises or warns.

The blocks of a page share a namespace and an empty working folder. Every build runs them all,
since a page that has not changed can still be broken by a change to the library.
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


def python_blocks(page):
    for token in MarkdownIt().parse(page.read_text(encoding="utf-8")):
        if token.type == "fence" and token.info.split()[:1] in (["python"], ["py"]):
            # Padded, so that a traceback gives the line of the page.
            yield "\n" * (token.map[0] + 1) + token.content


def run_page(page):
    namespace, blocks = {"__name__": "__main__"}, list(python_blocks(page))
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        redirect_stdout(StringIO()),
        warnings.catch_warnings(),
        config_context(),
    ):
        for category in (UserWarning, RuntimeWarning, FutureWarning):
            warnings.simplefilter("error", category)
        for block in blocks:
            exec(compile(block, str(page), "exec"), namespace)
    return len(blocks)


def run_pages(app):
    matplotlib.use("Agg")
    for pattern in app.config.executed_pages:
        pages = sorted(page.resolve() for page in Path(app.confdir).glob(pattern))
        if not pages:
            logger.warning("executed_pages has %r, which matches no file", pattern)
        for page in pages:
            try:
                if count := run_page(page):
                    logger.info("ran %d block(s) of %s", count, page.name)
            except (Exception, SystemExit):
                logger.error("A Python block of %s failed:\n%s", page, traceback.format_exc())
                app.statuscode = 1
            pyplot.close("all")


def setup(app):
    app.add_config_value("executed_pages", [], "")
    app.connect("builder-inited", run_pages)
    return {"parallel_read_safe": True}
