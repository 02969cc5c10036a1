"""Estimate a reference analyser's readings from low-cost gas sensors, beside ridge regression.

    python examples/sensor_calibration.py FOLDER

FOLDER holds AirQualityUCI.csv (De Vito et al., https://doi.org/10.24432/C59K5F). Each model is
tuned by forward cross-validation on the first 70% of the year, and tested on the rest.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skstate import PairwiseKalman

STRUCTURES = ["pairwise", "independent_noise", "correlated_noise", "classic"]
ALPHAS = [0, 10, 100, 1000]

air = pd.read_csv(Path(sys.argv[1]) / "AirQualityUCI.csv", sep=";", decimal=",", na_values=-200)
air = air.dropna(subset="Date")
air.index = pd.to_datetime(air["Date"] + air["Time"], format="%d/%m/%Y%H.%M.%S")
sensors = air.filter(regex="^PT08|^T$|^RH$|^AH$")
split = int(0.7 * len(air))

errors = {}
for gas in ["CO(GT)", "NO2(GT)", "NOx(GT)"]:
    usable = sensors.notna().all(axis=1) & air[gas].notna()  # ridge can use no other rows
    train = usable.index[:split][usable[:split]]
    test = usable.index[split:][usable[split:]]
    ridge = GridSearchCV(
        make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": ALPHAS}, cv=TimeSeriesSplit(3)
    ).fit(sensors.loc[train], air.loc[train, gas])
    estimates = {"ridge, tuned": ridge.predict(sensors.loc[test])}

    models = {structure: PairwiseKalman(structure=structure) for structure in STRUCTURES}
    models["criterion='filter'"] = PairwiseKalman(criterion="filter")
    grid = {"structure": STRUCTURES, "alpha": ALPHAS}
    models["tuned"] = GridSearchCV(PairwiseKalman(), grid, cv=TimeSeriesSplit(3), n_jobs=2)
    for name, model in models.items():
        model.fit(sensors[:split], air[gas][:split])
        estimates[f"PairwiseKalman, {name}"] = model.predict(sensors[split:])[usable[split:]]
    print(gas, models["tuned"].best_params_)
    errors[gas] = {
        name: np.sqrt(np.mean((estimate - air.loc[test, gas]) ** 2))
        for name, estimate in estimates.items()
    }
print(f"\nRMSE on the test months\n{pd.DataFrame(errors).round(2)}")
