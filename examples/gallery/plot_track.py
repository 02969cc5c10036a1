"""
Smooth a track with uneven stamps and wild fixes
================================================

A vehicle reports its position every few seconds, is silent in a tunnel, and now and then is far
off. `~skstate.PairwiseKalman` learns both noises from the fixes alone, and names the wild ones.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skstate import PairwiseKalman

rng = np.random.default_rng(0)
seconds = rng.uniform(0.5, 4, 250).cumsum()
seconds = seconds[(seconds < 300) | (seconds > 330)]
road = np.column_stack([seconds + 120 * np.sin(seconds / 40), 150 * np.cos(seconds / 55)])
errors = np.where(rng.random((len(road), 1)) < 0.05, 80, 5) * rng.normal(size=road.shape)
stamps = pd.Timestamp("2024-05-01 08:00") + pd.to_timedelta(seconds, "s")
fixes = pd.DataFrame(road + errors, stamps, ["east", "north"])

model = PairwiseKalman(motion="auto", time_step="continuous", robust=True, inference="smooth")
model.fit(fixes)
print(model.motion_, f"RMSE {np.sqrt(np.mean((model.predict(fixes) - road) ** 2)):.1f} m")

# %%
# A row with a stamp and no values asks for the state at that time.

grid = pd.date_range(stamps[0], stamps[-1], freq="s")
table = pd.concat([fixes, pd.DataFrame(np.nan, grid, fixes.columns)])
smoothed = model.smooth(table)
is_wild = smoothed.weights[: len(fixes)].min(axis=1) < 0.2

figure, (plan, course) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plan.plot(*fixes[~is_wild].to_numpy().T, ".", color="gray", label="fixes")
plan.plot(*fixes[is_wild].to_numpy().T, "x", color="tab:red", label="distrusted")
plan.plot(*smoothed.mean[len(fixes) :, :2].T, label="smoothed")
plan.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
plan.legend()
velocity = smoothed.mean[len(fixes) :, 3]
margin = 2 * smoothed.std[len(fixes) :, 3]
elapsed = seconds[0] + np.arange(len(grid))
course.fill_between(
    elapsed, velocity - margin, velocity + margin, alpha=0.3, label="smoothed ± 2 sd"
)
course.plot(seconds, -150 / 55 * np.sin(seconds / 55), "k", lw=1, label="truth")
course.set(xlabel="time (s)", ylabel="northward velocity (m/s)")
course.legend()
plt.show()
