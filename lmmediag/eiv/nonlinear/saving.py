"""Store a curve's design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.eiv.nonlinear.design import CurveDesign, function_of
from lmmediag.formula.table.columns import Snapshot
from lmmediag.storage.archive import Record
from lmmediag.storage.design import dump_data, dump_design, load_design, numbers
from lmmediag.storage.rebuilt import dump_variables, load_variables
from lmmediag.storage.tables import dump_frame, load_frame
from lmmediag.support.arrays import FloatArray


def dump_curve(design: CurveDesign, start: FloatArray) -> Record:
    """With the minimum as its start, so that loading finds the same one."""
    columns = {k: pd.Series(v, dtype=v.dtype) for k, v in design.covariates.items()}
    return {
        "formula": design.formula,
        "variables": dump_variables(design.function.scope.kept),
        "names": list(design.names),
        "start": start,
        "response": {"name": design.endog_name, "values": design.endog},
        "covariates": dump_frame(pd.DataFrame(columns), columns)[0],
        "data": dump_data(design.data, ()),
        "positions": design.snapshot.positions,
        "n_given": int(design.snapshot.n_given),
        "n_dropped": int(design.n_dropped),
        "arrays": design.arrays and dump_design(design.arrays),
    }


def load_curve(record: Record, namespace: Mapping[str, Any]) -> CurveDesign:
    """The reverse of `dump_curve`."""
    data, names = load_frame(record["data"]), tuple(record["names"])
    covariates = {k: v.to_numpy(copy=True) for k, v in load_frame(record["covariates"]).items()}
    variables = load_variables(record["variables"], namespace)
    return CurveDesign(
        formula=record["formula"],
        function=function_of(record["formula"], names, list(covariates), variables),
        start=numbers(record["start"], len(names)),
        names=names,
        endog=numbers(record["response"]["values"], len(data)),
        endog_name=record["response"]["name"],
        covariates=covariates,
        index=data.index,
        n_dropped=record["n_dropped"],
        snapshot=Snapshot(data, np.asarray(record["positions"]), record["n_given"]),
        arrays=record["arrays"] and load_design(record["arrays"], {}),
    )
