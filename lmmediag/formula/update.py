"""The design of a changed formula, on the rows and with the options of an earlier design."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import FormulaError
from lmmediag.formula.build import build_design
from lmmediag.formula.design import Design
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.syntax.parser import Formula, parse
from lmmediag.formula.syntax.rewriting import updated


def _kept_covariance(design: Design, new: Formula) -> pd.DataFrame | None:
    """What me_cov, or the data's attrs, said of the bare me() terms that remain."""
    bare = {c.label for c in new.mismeasured if not (c.statement or c.is_replicated)}
    sources = enumerate(design.errors.sources)
    kept = {k: s.name for k, s in sources if s.name in bare and "me_cov" in s.origin}
    was_argument = any(design.errors.sources[k].origin == "me_cov" for k in kept)
    if not kept or ("me_cov" in design.data.attrs and not was_argument):
        return None
    names = list(kept.values())
    return pd.DataFrame(design.errors.covariance[np.ix_(list(kept), list(kept))], names, names)


def updated_design(design: Design, change: Any, callers: Mapping[str, Any]) -> Design:
    """`callers` supplies the functions and variables that the old formula did not use."""
    encoder, weights = design._encoder, design.weights
    if not isinstance(encoder, FormulaEncoder):
        raise FormulaError("update() changes a formula, and this model was made from arrays.")
    if not isinstance(change, str):
        raise FormulaError(f"update() takes a formula such as '. ~ . + x'; got {change!r}.")
    formula = updated(encoder.formula, change)
    new = build_design(
        formula,
        design.data,
        me_cov=_kept_covariance(design, parse(formula)),
        weights=weights and weights.values,
        allow_binary_response=design.link not in (None, "log"),
        link=design.link,
        collinear=design.collinear or "raise",
        namespace=ChainMap(dict(encoder.namespace), callers),  # type: ignore[arg-type]
    )
    rows, snapshot = new.snapshot.positions, design.snapshot
    return replace(
        new,
        n_dropped=new.n_dropped + design.n_dropped,
        weights=weights and weights.take(rows),
        snapshot=replace(
            new.snapshot, positions=snapshot.positions[rows], n_given=snapshot.n_given
        ),
    )
