import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from skstate import KalmanImputer

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def truth():
    angle = np.arange(240) * np.pi / 12
    noise = np.random.default_rng(0).normal(0, 0.1, (240, 2))
    values = np.column_stack([np.sin(angle), 10 + np.cos(angle)]) + noise
    dates = pd.date_range("2021-10-25", periods=240, freq="h", name="when")
    return pd.DataFrame(values, dates, ["wind", "heat"])


@pytest.fixture(scope="session")
def table(truth):
    table = truth.copy()
    table.iloc[[*range(50, 60), 100, 103], 1] = np.nan
    return table


@pytest.fixture(scope="session")
def imputer(table):
    return KalmanImputer(2).fit(table)
