"""One HTML page that holds everything it shows: no scripts, and nothing to fetch."""

import re
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from html import escape
from io import StringIO
from typing import Any, NamedTuple

import pandas as pd

from lmmediag._version import __version__
from lmmediag.exceptions import LmmediagError
from lmmediag.output.summary import Summary, _grid, _html_table
from lmmediag.support.files import FilePath, atomic_write

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Text stays text, so that the browser's fonts serve for any script.
_PLOT_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "lmmediag"}
_STYLE = """
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 64rem; background: #fff;
  color: #1d2329; font: 16px/1.5 system-ui, sans-serif; overflow-wrap: break-word; }
h1 { margin: 0; font-size: 1.7rem; }
h2 { margin: 2.2rem 0 .4rem; border-bottom: 1px solid #c9d1d9; font-size: 1.25rem; }
h2, caption { break-after: avoid; }
p { max-width: 50rem; }
nav a { margin-right: 1rem; color: #2b6ca3; }
.lmmediag-summary, .table { overflow-x: auto; }
.lmmediag-summary p, figcaption, footer { color: #4a5560; font-size: .9rem; }
table { margin: 1rem 0; border-collapse: collapse; font-size: .9rem;
  font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e4e8ec; vertical-align: top; }
thead th { border-bottom: 2px solid #8b96a1; }
tbody th { font-weight: 500; max-width: 16rem; }
.plots { display: grid; gap: 1.5rem; margin-top: 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); }
figure { margin: 0; break-inside: avoid; }
img { width: 100%; }
footer { margin-top: 3rem; }
"""


class Plot(NamedTuple):
    """A plot, with a sentence on reading it."""

    title: str
    reading: str
    draw: Callable[..., Any]  # takes ax=


def _image(plot: Plot) -> str:
    """The plot as a data address. It is drawn outside pyplot, whatever the caller's style."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _PLOT_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure, drawing = Figure(figsize=(5.6, 3.7), layout="constrained"), StringIO()
        ax = figure.subplots()
        plot.draw(ax=ax)
        ax.set_title("")
        figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None})
    svg = _NOT_IN_XML.sub("\ufffd", drawing.getvalue())
    return "data:image/svg+xml;base64," + b64encode(svg.encode()).decode()


class Page:
    """A page built from top to bottom. All that it is given is shown as text."""

    def __init__(self, title: str, subject: str) -> None:
        self._title, self._subject = title, subject
        self._headings: list[str] = []
        self._parts: list[str] = []

    @contextmanager
    def section(self, heading: str) -> Iterator[None]:
        """A section that cannot be worked out says why, and the others stand."""
        self._parts.append(f'<h2 id="section-{len(self._headings)}">{escape(heading)}</h2>')
        self._headings.append(heading)
        try:
            yield
        except LmmediagError as error:
            self.paragraph(f"This part could not be worked out. {error}")

    def paragraph(self, text: str) -> None:
        """Add prose."""
        self._parts.append(f"<p>{escape(text)}</p>")

    def summary(self, summary: Summary) -> None:
        """Add a summary, without its title or its empty tables."""
        facts, *names = summary.tables
        tables = {name: summary.tables[name] for name in names if len(summary.tables[name])}
        header = summary.tables[facts]["value"].items()
        self._parts.append(Summary("", header, tables, summary.notes).as_html())

    def table(self, frame: pd.DataFrame) -> None:
        """Add a table."""
        self._parts.append(f'<div class="table">{_html_table("", _grid(frame))}</div>')

    def plots(self, plots: Iterable[Plot]) -> None:
        """Add plots, side by side where there is room."""
        figures = [
            f'<figure><img alt="{escape(plot.title)}" src="{_image(plot)}">\n'
            f"<figcaption><b>{escape(plot.title)}.</b> {escape(plot.reading)}</figcaption></figure>"
            for plot in plots
        ]
        self._parts.append("\n".join(['<div class="plots">', *figures, "</div>"]))

    def write(self, path: FilePath) -> None:
        """Write the page, whole or not at all."""
        links = (f'<a href="#section-{k}">{escape(h)}</a>' for k, h in enumerate(self._headings))
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(self._subject)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(self._title)}</h1>\n<p><code>{escape(self._subject)}</code></p>",
            f"<nav>{' '.join(links)}</nav>\n<main>",
            *self._parts,
            f"</main>\n<footer>Made by lmmediag {__version__}.</footer>\n</body>\n</html>\n",
        ]
        with atomic_write(path) as stream:
            stream.write(_NOT_IN_XML.sub("\ufffd", "\n".join(lines)).encode())
