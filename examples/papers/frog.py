"""The lecture's frog on a ladder of six levels, with a detector at the bottom. Saves frog.png."""

import numpy as np
from matplotlib.figure import Figure

from skstate import DiscreteHMM

transition = 0.4 * np.eye(6) + 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1))
transition[0, 1] = 0.6
transition[5, 0] = 0.3
detection = np.array([0.9, 0.5, 0.1, 0, 0, 0])
frog = DiscreteHMM.from_params(
    start=np.full(6, 1 / 6),
    transition=transition,
    emission=np.column_stack([1 - detection, detection]),
)
# The lecture's step 0 emits nothing, which is a missing row.
X = np.array([np.nan, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 1, 1, 0, 1])[:, None]

panels = {
    "filtering": frog.filter(X).proba,
    "smoothing": frog.smooth(X).proba,
    "MAP path": np.eye(6)[frog.decode(X)],
}
figure = Figure(figsize=(7, 6), layout="constrained")
for axes, (title, proba) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
    image = axes.pcolormesh(np.arange(15), np.arange(1, 7), proba.T, vmin=0, vmax=1, cmap="Blues")
    axes.plot(np.flatnonzero(X == 1), np.full(5, 0.3), "r^", clip_on=False, label="detected")
    axes.set(title=title, ylabel="level", ylim=(0.5, 6.5))
axes.set_xlabel("step (triangles: detected)")
figure.colorbar(image, ax=figure.axes, label="probability")
figure.savefig("frog.png", dpi=110)
print(f"log-likelihood {frog.smooth(X).log_likelihood:.4f}, levels {frog.decode(X) + 1}")
