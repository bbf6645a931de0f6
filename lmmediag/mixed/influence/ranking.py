"""Who is unusual, and on what."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.output.plots import largest
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import BoolArray, FloatArray

_PER_ASPECT = 3


def _stands_out(sizes: FloatArray) -> BoolArray:
    """Among the few largest, and beyond Tukey's outer fence."""
    marked = np.zeros(len(sizes), dtype=bool)
    finite = sizes[np.isfinite(sizes)]
    if len(finite) >= 4:
        lower, upper = np.quantile(finite, [0.25, 0.75])
        top = largest(sizes, _PER_ASPECT)
        marked[top] = sizes[top] > upper + 3 * (upper - lower) + 1e-12
    return marked


def _ranked_table(
    aspects: Mapping[str, pd.Series], beyond: Mapping[str, BoolArray], top: int
) -> pd.DataFrame:
    """The deletions that pass a cut-off or stand out, the most unusual first.

    `aspects` holds one measure for each aspect, whose size is what counts. `beyond` says, for the
    aspects that have a cut-off, which deletions pass it.
    """
    sizes = {name: np.abs(measure.to_numpy()) for name, measure in aspects.items()}
    labels = next(iter(aspects.values())).index
    formal = {name: beyond.get(name, np.zeros(len(labels), dtype=bool)) for name in aspects}
    marked = {name: formal[name] | _stands_out(sizes[name]) for name in aspects}
    shares = np.zeros(len(labels))
    for name, values in sizes.items():
        biggest = values[np.isfinite(values)].max(initial=0.0) or 1.0
        shares += np.where(marked[name], np.minimum(values / biggest, 1.0), 0.0)
    rank = shares + len(aspects) * np.sum(list(formal.values()), axis=0)
    listed = np.any(list(marked.values()), axis=0)
    if len(labels) <= top:  # a few sets that the caller chose are all of interest
        listed[:] = True
    chosen = largest(np.where(listed, rank, np.nan), top)
    table = pd.DataFrame(
        {measure.name: measure.to_numpy()[chosen] for measure in aspects.values()}, labels[chosen]
    )
    table["unusual on"] = [
        ", ".join(name + "*" * bool(formal[name][i]) for name in aspects if marked[name][i])
        for i in chosen
    ]
    return table


def unusual(
    header: dict[str, Any],
    aspects: Mapping[str, pd.Series],
    flags: pd.DataFrame,
    cutoff: Any,
    top: int,
    alpha: float,
) -> Summary:
    """The ranked table with its notes. `cutoff` is that of the fixed effects' measure."""
    # Not Welsch's cut-off: the clean cases that pass it grow in number with the data.
    beyond = {
        "fixed effects": flags["cooks_beta"].to_numpy(),
        "outlier": flags["outlier"].to_numpy(),
    }
    table = _ranked_table(aspects, beyond, top)
    notes = [
        f"A ranking. Only outlier* means that a test was passed (Bonferroni p < {alpha:g}). "
        f"fixed effects* means cooks_beta > {cutoff:.3g}, a large change. The rest are among the "
        "three largest and far above the others, as some are in clean data; envelope() tests them."
    ]
    if table.empty:
        notes = ["Nothing passes a cut-off or stands far above the rest."]
    header["Flagged as outliers"] = int(beyond["outlier"].sum())
    header["Past a cut-off"] = int(np.any(list(beyond.values()), axis=0).sum())
    if aspects["fixed effects"].hasnans:
        header["Could not be fitted"] = int(aspects["fixed effects"].isna().sum())
    return Summary("Influence", header, {"Unusual": table}, notes)
