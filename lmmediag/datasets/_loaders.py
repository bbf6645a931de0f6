"""One loader for each CSV file in this folder."""

from importlib.resources import files

import pandas as pd


def _read(name: str, index: str = "case") -> pd.DataFrame:
    """Read a shipped file; one without the index column is numbered from 1 in file order."""
    with files("lmmediag.datasets").joinpath(f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    if index not in frame:
        frame[index] = range(1, len(frame) + 1)
    return frame.set_index(index)


def load_boston() -> pd.DataFrame:
    """House prices in the 132 census tracts of the city of Boston, in 15 districts.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``case``, 1 to 132. ``attrs["me_cov"]`` is ``{"NOXSQ": 0.5}``, which
        ``me(NOXSQ)`` in a formula picks up.

        - ``district``: name of the district
        - ``y``: log of the median value of owner-occupied homes in dollars
        - ``RM``: square of the mean number of rooms
        - ``AGE``: percentage of homes built before 1940
        - ``DIS``: log of the weighted distance to five employment centres
        - ``B``: (share of Black residents − 0.63)²; see the notes
        - ``LSTAT``: log of the share of residents classed as "lower status"
        - ``CRIM``: crimes per head
        - ``CHAS``: 1 if the tract borders the Charles River
        - ``NOXSQ``: square of the nitrogen oxide concentration (parts per 10⁸)

    Notes
    -----
    Rows 357 to 488 of the data of Harrison and Rubinfeld (1978), taken from ``boston.c`` in the
    R package spData (CC0) and transformed as in Zare and Rasekh (2011). No value was repaired.

    **The error variance 0.5 is inferred**, from the t-ratios and the determinant that Zare and
    Rasekh print. Neither they nor Borhani, Ghapani and Jafaraghaie (2023) state it, and no value
    reproduces every digit.

    **B encodes a racist premise** of the 1978 study, that the racial make-up of a neighbourhood
    bears on what its homes are worth. It is here only so that the published tables can be
    reproduced.
    """
    frame = _read("boston")
    frame.attrs["me_cov"] = {"NOXSQ": 0.5}
    return frame


def load_aerosol() -> pd.DataFrame:
    """Penetration of respirator filters by two test aerosols.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``case``, 1 to 36.

        - ``aerosol``: 1 or 2
        - ``manufacturer``: 1 or 2
        - ``filter``: 1 to 3, numbered within the manufacturer
        - ``replicate``: 1 to 3
        - ``penetration``: percentage of the aerosol let through

    Notes
    -----
    From Beckman, Nachtsheim and Cook (1987), Technometrics 29, 413-426, by way of table 5.1 of
    Zewotir and Galpin (2005). That table swaps the manufacturers under aerosol 2. They are put
    back here, and the printed variance ratio then reproduces to every digit with
    ``penetration ~ C(aerosol) + C(manufacturer) + (1|manufacturer:filter)``.
    """
    return _read("aerosol")


def load_metallic_oxide() -> pd.DataFrame:
    """Metal content of 31 lots of metallic oxide, in a nested sampling study.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``case``, 1 to 248. Each factor is numbered within the one above it.

        - ``type``: raw material, 1 or 2
        - ``lot``: 1 to 18 for type 1, 1 to 13 for type 2
        - ``sample``: 1 or 2
        - ``chemist``: 1 or 2
        - ``duplicate``: 1 or 2
        - ``metal``: metal content in percent by weight, minus 80

    Notes
    -----
    From Fellner (1986), Technometrics 28, 51-60, by way of table 5.3 of Zewotir and Galpin
    (2005). One repair: type 2, lot 12, sample 2, chemist 1, duplicate 2 is 3.5, where that table
    has 3.7. Their results reproduce with 3.5.
    """
    return _read("metallic_oxide")


def load_grubbs() -> pd.DataFrame:
    """Velocities of 12 artillery rounds, each read by two chronographs.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``case``, 1 to 12, with the readings ``fotobalk`` and ``counter`` in metres
        per second.

    Notes
    -----
    F. E. Grubbs's method-comparison data. No value was repaired. The usual analysis regresses
    the difference ``fotobalk - counter`` on the average of the two.
    """
    return _read("grubbs")


def load_health_club() -> pd.DataFrame:
    """Fitness records of 30 members of a company's health club.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``case``, 1 to 30.

        - ``mile_time``: seconds to run a mile
        - ``weight``: pounds
        - ``resting_pulse``: beats per minute
        - ``strength``: pounds lifted with arms and legs
        - ``quarter_mile_time``: seconds to run a quarter mile

    Notes
    -----
    From Chatterjee and Hadi (1988), Sensitivity Analysis in Linear Regression, pages 128-129.
    """
    return _read("health_club")


def load_ultrasonic() -> pd.DataFrame:
    """Speed of ultrasound through sandstone cores at 12 levels of gas saturation.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``case``, 1 to 12.

        - ``wave_velocity``: compressional wave velocity
        - ``gas_saturation``: percentage of nitrogen in the brine that fills pores

    Notes
    -----
    The experiment of Frisillo and Stewart (1980), as given by Fuller (1987), Measurement Error
    Models, page 230. No value was repaired; the ODRPACK guide has the same ones. Both columns
    are measured with error, taken to be of equal variance.
    """
    return _read("ultrasonic")


def load_diabetes() -> pd.DataFrame:
    """Diabetes and fasting glucose in 52 patients and 52 controls.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``case``, 1 to 104.

        - ``diabetes``: 1 if diagnosed with diabetes, 0 for controls
        - ``fasting_glucose``: overnight fasting plasma glucose in mmol/L

    Notes
    -----
    From a health survey of 1,101 Aboriginal people in the Northern Territory, Australia, as
    printed in table A.4 of a thesis on influence diagnostics for simultaneous-equations and
    measurement error models, which takes the error variance of the glucose reading to be 0.01.
    This is a case-control sample, so the intercept says nothing about prevalence.

    Three readings were inferred from the thesis's printed residuals.
    """
    return _read("diabetes")


def load_uk_economy() -> pd.DataFrame:
    """Annual accounts of the United Kingdom, 1956 to 1981.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``year``. Amounts are in millions of pounds.

        - ``consumption``: consumers' expenditure
        - ``investment``: gross domestic fixed capital formation
        - ``national_income``: consumption + investment + government_expenditure
        - ``government_expenditure``: government expenditure
        - ``minimum_lending_rate``: percent

    Notes
    -----
    From Pokorny (1987), An Introduction to Econometrics, page 340.
    No value was repaired; the income identity holds in every row.
    """
    return _read("uk_economy", index="year")
