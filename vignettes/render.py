"""Run the vignettes and write them, with their output and figures, to docs/vignettes.

    python vignettes/render.py [NAME ...]

A vignette is a script in cells: ``# %%`` starts code, and ``# %% [markdown]`` starts prose.
"""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

SCRIPTS = Path(__file__).resolve().parent
PAGES = SCRIPTS.parent / "docs" / "vignettes"
NAMES = sorted(p.stem for p in SCRIPTS.glob("*.py") if p.read_bytes().startswith(b"# %%"))
_DOTS_PER_INCH = 90


def _cells(source):
    """Each cell's kind, its text, and the number of lines above it."""
    for cell in re.finditer(r"^# %%( \[markdown\])?\n(.*?)(?=^# %%|\Z)", source, re.M | re.S):
        yield bool(cell[1]), cell[2].rstrip(), source.count("\n", 0, cell.start(2))


def run(name):
    """Run a vignette. Gives its page, and its figures by file name."""
    script = SCRIPTS / f"{name}.py"
    namespace, parts, figures = {"__name__": "__main__", "__file__": str(script)}, [], {}
    plt.close("all")
    for is_prose, text, offset in _cells(script.read_text(encoding="utf-8")):
        if is_prose:
            parts.append(re.sub(r"^# ?", "", text, flags=re.M))
            continue
        with redirect_stdout(io.StringIO()) as output:
            exec(compile("\n" * offset + text, script, "exec"), namespace)
        parts.append(f"```python\n{text}\n```")
        if printed := re.sub(r" +$", "", output.getvalue(), flags=re.M).strip("\n"):
            parts.append(f"```text\n{printed}\n```")
        for number in plt.get_fignums():
            file, figure = f"{name}_{len(figures) + 1}.png", plt.figure(number)
            figures[file] = figure
            parts.append(f"![Plot of {', '.join(ax.get_ylabel() for ax in figure.axes)}]({file})")
            plt.close(figure)
    parts.append(
        f"---\n\nThis page is the output of `vignettes/{script.name}`, which runs as a script."
    )
    return "\n\n".join(parts) + "\n", figures


def write(name):
    """Replace a vignette's page and figures."""
    page, figures = run(name)
    PAGES.mkdir(exist_ok=True)
    for old in PAGES.glob(f"{name}_[0-9]*.png"):
        old.unlink()
    (PAGES / f"{name}.md").write_text(page, encoding="utf-8")
    for file, figure in figures.items():
        figure.savefig(drawn := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
        # A palette makes the file about a third of the size.
        picture = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        picture.save(PAGES / file, optimize=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No vignette {', '.join(sorted(unknown))}. There are: {', '.join(NAMES)}.")
    plt.switch_backend("agg")
    for chosen in sys.argv[1:] or NAMES:
        write(chosen)
