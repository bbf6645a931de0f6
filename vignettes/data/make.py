"""Run this to simulate the two files that the trial and diet vignettes read."""

from pathlib import Path

import numpy as np
import pandas as pd


def trial(rng):
    """Scores fall by 0.3, 0.6 and 1.0 a week on placebo, the low dose and the high dose."""
    patient, week = np.repeat(np.arange(60), 5), np.tile([0, 2, 4, 8, 12], 60)
    arm, age = patient % 3, rng.integers(25, 70, 60)[patient]
    level, slope = rng.normal(size=(2, 60))[:, patient] * [[4], [0.35]]
    fall = np.array([0.3, 0.6, 1.0])[arm] + slope
    score = rng.normal(25 + 0.1 * age + level - fall * week, 2).round(1)
    has_left = week > rng.choice([4, 8, 12], 60, p=[0.1, 0.15, 0.75])[patient]
    columns = {"arm": np.array(["placebo", "low", "high"])[arm], "age": age, "week": week}
    return pd.DataFrame(
        {"patient": patient + 1, **columns, "score": np.where(has_left, np.nan, score)}
    )


def diet(rng):
    """Pressure rises by 4 for each gram of sodium. The regions differ only in how much they eat."""
    clinic = np.repeat(np.arange(30), 16)
    n, region = len(clinic), clinic % 3
    sodium, age = rng.normal(np.array([3.0, 3.6, 4.4])[region], 0.7), rng.integers(30, 75, n)
    days = rng.normal(sodium, 0.8, (3, n)).round(2)
    days[2, rng.random(n) < 0.4] = np.nan
    pressure = rng.normal(95 + 4 * sodium + 0.3 * age + rng.normal(0, 1.5, 30)[clinic], 4).round()
    columns = {"region": np.array(["coast", "hills", "plain"])[region], "age": age}
    columns |= {f"day{k + 1}": values for k, values in enumerate(days)}
    return pd.DataFrame({"clinic": clinic + 1, **columns, "pressure": pressure})


if __name__ == "__main__":
    for make in (trial, diet):
        file = Path(__file__).with_name(f"{make.__name__}.csv")
        make(np.random.default_rng(0)).to_csv(file, index=False)
