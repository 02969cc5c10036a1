"""A multilayer perceptron under a weighted Huber loss: trained by scikit-learn, kept as arrays.

Unlike trees it is continuous in its inputs, so a stream agrees with a batch to rounding error.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.neural_network import MLPRegressor

from ..._runtime.progress import chunks
from ..._saving.records import saved
from ..._typing import Floats, Integers

HIDDEN_LAYERS = (48, 24)
LEARNING_RATE = 4e-3
#: The same cell comes back under several masks, so a network would soon learn it by heart. With
#: the library's weight decay and ten epochs it lost to no correction on most real tables.
WEIGHT_DECAY = 0.4
BATCH_SIZE = 512
#: The targets are renewed after so many rows.
CHUNK_SIZE = 8 * BATCH_SIZE
#: A feature that hardly varies is not blown up beyond this.
MIN_FEATURE_STD = 0.3


@saved("network.perceptron")
@dataclass(frozen=True)
class Perceptron:
    """Rectified linear layers. Features are held within ``limits``, their range in training."""

    limits: Floats
    weights: tuple[Floats, ...]
    biases: tuple[Floats, ...]

    def predict(self, features: Floats) -> Floats:
        return _forward(features.clip(*self.limits), self.weights, self.biases)

    @property
    def is_zero(self) -> bool:
        return not (self.weights[-1].any() or self.biases[-1].any())

    def scaled(self, factor: float) -> "Perceptron":
        """With its output multiplied by that."""
        weights = (*self.weights[:-1], factor * self.weights[-1])
        return replace(self, weights=weights, biases=(*self.biases[:-1], factor * self.biases[-1]))


def _forward(
    activations: Floats,
    weights: list[Floats] | tuple[Floats, ...],
    biases: list[Floats] | tuple[Floats, ...],
) -> Floats:
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        activations = np.maximum(activations @ weight + bias, 0)
    return (activations @ weights[-1] + biases[-1])[:, 0]


class Trainer:
    """Adam, on standardised features. Each run goes on from the one before.

    The loss of each row turns from quadratic to linear at its ``corner``.
    """

    def __init__(
        self,
        features: Floats,
        targets: Floats,
        sample_weight: Floats,
        corner: Floats,
        weight_decay: float = WEIGHT_DECAY,
    ) -> None:
        self.limits = np.array([features.min(axis=0), features.max(axis=0)])
        self.center = features.mean(axis=0)
        self.std = np.maximum(features.std(axis=0), MIN_FEATURE_STD)
        self.features = features
        self.targets = targets
        self.sample_weight = sample_weight / sample_weight.mean()
        self.corner = corner
        self.rng = np.random.default_rng(0)
        self.network = MLPRegressor(
            hidden_layer_sizes=HIDDEN_LAYERS,
            alpha=weight_decay,
            batch_size=BATCH_SIZE,
            learning_rate_init=LEARNING_RATE,
            shuffle=False,
            random_state=0,
        )
        _partial_fit(self.network, np.zeros((BATCH_SIZE, features.shape[1])), np.zeros(BATCH_SIZE))
        self.network.coefs_[-1][:] = 0  # so that it starts from no correction
        self.network.intercepts_[-1][:] = 0

    def run(self, rows: Integers, n_epochs: int) -> Perceptron:
        """Train on those rows, and average the run's second half (Polyak and Ruppert)."""
        order = np.concatenate([self.rng.permutation(rows) for _ in range(n_epochs)])
        batches = np.resize(order, (-(-len(order) // CHUNK_SIZE), CHUNK_SIZE))
        totals = [np.zeros(each.shape) for each in self._parameters]
        first_averaged = len(batches) // 2
        for span in chunks("network", len(batches), 1, max_rows=1):
            self._step(batches[span.start])
            if span.start >= first_averaged:
                for total, parameter in zip(totals, self._parameters, strict=True):
                    total += parameter
        means: list[Floats] = [total / (len(batches) - first_averaged) for total in totals]
        weights = means[: len(means) // 2]
        biases = means[len(means) // 2 :]
        weights[0] /= self.std[:, None]
        biases[0] -= self.center @ weights[0]
        return Perceptron(self.limits, tuple(weights), tuple(biases))

    @property
    def _parameters(self) -> list[Floats]:
        return [*self.network.coefs_, *self.network.intercepts_]

    def _step(self, rows: Integers) -> None:
        """The library knows only a squared loss.

        So its targets are the present predictions less the gradient of the true loss, as in
        gradient boosting.
        """
        inputs = (self.features[rows] - self.center) / self.std
        predictions = _forward(inputs, self.network.coefs_, self.network.intercepts_)
        gradient = np.clip(predictions - self.targets[rows], -self.corner[rows], self.corner[rows])
        _partial_fit(self.network, inputs, predictions - self.sample_weight[rows] * gradient)


def _partial_fit(network: MLPRegressor, features: Floats, targets: Floats) -> None:
    """The library turns Ctrl-C into a warning, and would let the whole fit go on."""
    n_before = len(getattr(network, "loss_curve_", []))
    network.partial_fit(features, targets)
    if len(network.loss_curve_) == n_before:
        raise KeyboardInterrupt
