"""What the vignettes share: the printed figures, and tables that set ours beside them."""

from pathlib import Path

import pandas as pd

_FOLDER = Path(__file__).parents[1] / "data" / "published"


def published(name, index=None):
    """Read a table of data/published."""
    return pd.read_csv(_FOLDER / f"{name}.csv", index_col=index)


def beside(ours, printed, digits=3):
    """Print each column of `ours` next to the column of `printed` in the same position.

    `digits` is one number of decimals, or a list with one for each column.
    """
    decimals = digits if isinstance(digits, list) else [digits] * ours.shape[1]
    pairs = {
        (name, source): frame.iloc[:, j].to_numpy().round(decimals[j])
        for j, name in enumerate(ours)
        for source, frame in (("ours", ours), ("printed", printed))
    }
    print(pd.DataFrame(pairs, index=ours.index).to_string(na_rep=""))
