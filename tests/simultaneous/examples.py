"""Systems for the tests, and the UK likelihood written out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import root

from lmmediag import datasets
from lmmediag.simultaneous import SimultaneousModel

DATA = Path(__file__).parents[2] / "data"
EQUATIONS = [
    "consumption ~ lag(consumption) + national_income",
    "investment ~ lag(national_income) + minimum_lending_rate",
]
IDENTITY = "national_income = consumption + investment + government_expenditure"
VARIABLES = [
    "consumption",
    "investment",
    "national_income",
    "Intercept",
    "lag(consumption)",
    "lag(national_income)",
    "minimum_lending_rate",
    "government_expenditure",
]


def uk(data=None, equations=EQUATIONS, identities=IDENTITY, **options):
    data = datasets.load_uk_economy() if data is None else data
    return SimultaneousModel.from_formula(equations, data, identities=identities, **options)


def kmenta(data=None, **options):
    equations = {
        "demand": "consump ~ price + income",
        "supply": "consump ~ price + farmPrice + trend",
    }
    data = pd.read_csv(DATA / "systemfit" / "Kmenta.csv") if data is None else data
    return SimultaneousModel.from_formula(equations, data, endog="price", **options)


def klein():
    return SimultaneousModel.from_formula(
        [
            "consump ~ corpProf + lag(corpProf) + wages",
            "invest ~ corpProf + lag(corpProf) + capitalLag",
            "privWage ~ gnp + lag(gnp) + trend",
        ],
        pd.read_csv(DATA / "systemfit" / "KleinI.csv"),
        identities=[
            "gnp = consump + invest + govExp",
            "corpProf = gnp - (taxes + privWage)",
            "wages = privWage + govWage",
        ],
        time="year",
    )


def uk_values():
    data = datasets.load_uk_economy().astype(float).assign(Intercept=1.0)
    data = data.join(data.shift().rename(columns="lag({})".format))
    return data[VARIABLES].to_numpy()[1:]


def uk_coefficients(theta):
    """Γ on top of −B."""
    a, b, c, d, e, f = theta
    columns = [
        [1, 0, -c, -a, -b, 0, 0, 0],
        [0, 1, 0, -d, 0, -e, -f, 0],
        [-1, -1, 1, 0, 0, 0, 0, -1],
    ]
    return np.array(columns).T


def uk_loglike(theta, values, weights=None, sigma=None, moved=0.0):
    """Less its constant; concentrated unless `sigma` is given. Safe for complex steps."""
    weights = np.ones(len(values)) if weights is None else weights
    stacked = uk_coefficients(theta) + moved
    residuals, n = values @ stacked[:, :2], weights.sum()
    squares = residuals.T * weights @ residuals
    sigma = squares / n if sigma is None else sigma
    jacobian = np.log(np.linalg.det(stacked[:3]))
    return (
        n * (jacobian - np.log(np.linalg.det(sigma)) / 2)
        - np.trace(np.linalg.solve(sigma, squares)) / 2
    )


def maximize(function, start, units):
    """The nearest root of the complex-step gradient. `units` is a matrix of search directions."""

    def gradient(z):
        return [function(start + (z + 1e-30j * e) @ units).imag / 1e-30 for e in np.eye(len(z))]

    found = root(gradient, np.zeros(len(units)), method="lm", options={"xtol": 1e-13, "eps": 1e-10})
    assert np.abs(found.fun).max() < 1e-8
    return start + found.x @ units


def simulated(n, seed=0):
    """A market with a lagged quantity, and its equations."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(seed)
    income, cost, u, v = rng.standard_normal((4, n))
    # q = -p + income + 0.5 lag(q) + u, and p = q + cost + v
    q = lfilter([0.5], [1, -0.25], income - cost + u - v)
    data = pd.DataFrame({"q": q, "p": q + cost + v, "income": income, "cost": cost})
    return data, ["q ~ p + income + lag(q)", "p ~ q + cost"]
