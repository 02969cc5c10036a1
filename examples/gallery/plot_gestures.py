"""
Tell gestures apart
===================

Three strokes of a pen are drawn at uneven speeds, and a tenth of the readings are lost. Two of them
visit the same places, in opposite orders. `~skstate.SequenceClassifier` learns a hidden Markov
model of each, and labels new strokes.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import train_test_split

from skstate import DiscreteHMM, SequenceClassifier

rng = np.random.default_rng(0)
STROKES = {
    "clockwise": lambda angle: [np.sin(angle), np.cos(angle)],
    "anticlockwise": lambda angle: [-np.sin(angle), np.cos(angle)],
    "eight": lambda angle: [np.sin(2 * angle), np.cos(angle)],
}


def draw(name):
    progress = rng.gamma(2, size=rng.integers(20, 40)).cumsum()
    path = np.transpose(STROKES[name](2 * np.pi * progress / progress[-1]))
    path += 0.3 * rng.normal(size=path.shape)
    return np.where(rng.random((len(path), 1)) < 0.1, np.nan, path)


labels = list(STROKES) * 40
X, later, y, truth = train_test_split([draw(name) for name in labels], labels, random_state=0)
model = SequenceClassifier(DiscreteHMM(6, random_state=0)).fit(X, y)
print(f"accuracy {model.score(later, truth):.2f}")

figure, panels = plt.subplots(2, 4, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
for panel, stroke, name in zip(panels.flat, later, model.predict(later), strict=False):
    panel.plot(*stroke.T, color="lightgray", zorder=0)
    panel.scatter(*stroke.T, c=np.arange(len(stroke)), s=14)
    panel.set(title=name, aspect="equal")
figure.suptitle("New strokes, from dark to light, and their predicted labels")
plt.show()
