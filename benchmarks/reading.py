"""Reading a CSV file, against pandas.read_csv in the same run; and writing the influence table.

python benchmarks/reading.py
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import describe_machine, median_seconds, peak_gigabytes, print_table

from lmmediag import read_table
from lmmediag.output.report_csv import write_csv


def tall(digits):
    rng, n = np.random.default_rng(0), 1_000_000
    numbers = {name: rng.normal(10, 3, n).round(digits) for name in ("y", "x", "w")}
    labels = {"id": rng.integers(50_000, size=n), "arm": rng.choice(["low", "high", "placebo"], n)}
    return pd.DataFrame({**labels, **numbers, "visit": rng.integers(9, size=n)})


def wide(digits):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2000)).round(digits)).add_prefix(
        "x"
    )


def rows(folder):
    for name, make, digits in (
        ("1,000,000 × 6, 3 decimals", tall, 3),
        ("1,000,000 × 6, all digits", tall, 15),
        ("100 × 2,000, 3 decimals", wide, 3),
        ("100 × 2,000, all digits", wide, 15),
    ):
        make(digits).to_csv(file := folder / "table.csv", index=False)
        readers = {"ours": read_table, "pandas": pd.read_csv}
        seconds = median_seconds({k: partial(read, file) for k, read in readers.items()}, 5)[0]
        peaks = [peak_gigabytes(read, file) for read in readers.values()]
        pairs = [list(seconds.values()), peaks]
        yield [name, *(f"{value:.2g}" for a, b in pairs for value in (a, b, a / b))]


def main():
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        header = ["file", "ours, s", "pandas, s", "ratio", "ours, GB", "pandas, GB", "ratio"]
        print_table(header, rows(Path(folder)))
        table = pd.DataFrame(np.random.default_rng(0).normal(size=(1_000_000, 12))).assign(
            flag=False
        )
        seconds = median_seconds({"csv": partial(write_csv, table, Path(folder, "out.csv"))}, 1)[0]
        print(f"Writing 1,000,000 rows of 13 measures: {seconds['csv']:.1f} s")


if __name__ == "__main__":
    main()
