"""A multilayer perceptron under a weighted Huber loss: trained by scikit-learn, kept as arrays.

Unlike trees it is continuous in its inputs, so a stream agrees with a batch to rounding error.
"""

from dataclasses import dataclass

import numpy as np
from sklearn.neural_network import MLPRegressor

from ..._runtime.progress import chunks
from ..._saving.records import saved
from ..._typing import Floats

HIDDEN_LAYERS = (48, 24)
LEARNING_RATE = 4e-3
#: The same cell comes back under several masks, so a network would soon learn it by heart. With
#: the library's weight decay and ten epochs it lost to no correction on most real tables.
WEIGHT_DECAY = 0.4
N_EPOCHS = 4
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

    @classmethod
    def learn(
        cls,
        features: Floats,
        targets: Floats,
        sample_weight: Floats,
        corner: Floats,
        weight_decay: float = WEIGHT_DECAY,
    ) -> "Perceptron":
        """The loss of each row turns from quadratic to linear at its ``corner``."""
        center = features.mean(axis=0)
        std = np.maximum(features.std(axis=0), MIN_FEATURE_STD)
        relative_weight = sample_weight / sample_weight.mean()
        standard = (features - center) / std
        weights, biases = _train(standard, targets, relative_weight, corner, weight_decay)
        weights[0] /= std[:, None]
        biases[0] -= center @ weights[0]
        limits = np.array([features.min(axis=0), features.max(axis=0)])
        return cls(limits, tuple(weights), tuple(biases))

    def predict(self, features: Floats) -> Floats:
        return _forward(features.clip(*self.limits), self.weights, self.biases)


def _forward(
    activations: Floats,
    weights: list[Floats] | tuple[Floats, ...],
    biases: list[Floats] | tuple[Floats, ...],
) -> Floats:
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        activations = np.maximum(activations @ weight + bias, 0)
    return (activations @ weights[-1] + biases[-1])[:, 0]


def _train(
    features: Floats, targets: Floats, sample_weight: Floats, corner: Floats, weight_decay: float
) -> tuple[list[Floats], list[Floats]]:
    """Adam, with the parameters averaged over the second half of the run (Polyak and Ruppert).

    The library knows only a squared loss. So its targets are the present predictions less the
    gradient of the true loss, as in gradient boosting.
    """
    network = MLPRegressor(
        hidden_layer_sizes=HIDDEN_LAYERS,
        alpha=weight_decay,
        batch_size=BATCH_SIZE,
        learning_rate_init=LEARNING_RATE,
        shuffle=False,
        random_state=0,
    )
    _partial_fit(network, np.zeros((BATCH_SIZE, features.shape[1])), np.zeros(BATCH_SIZE))
    network.coefs_[-1][:] = 0  # so that it starts from no correction
    network.intercepts_[-1][:] = 0
    rng = np.random.default_rng(0)
    order = np.concatenate([rng.permutation(len(targets)) for _ in range(N_EPOCHS)])
    batches = np.resize(order, (-(-len(order) // CHUNK_SIZE), CHUNK_SIZE))
    totals = [np.zeros(each.shape) for each in network.coefs_ + network.intercepts_]
    first_averaged = len(batches) // 2
    for span in chunks("network", len(batches), 1, max_rows=1):
        number = span.start
        rows = batches[number]
        inputs = features[rows]
        predictions = _forward(inputs, network.coefs_, network.intercepts_)
        gradient = np.clip(predictions - targets[rows], -corner[rows], corner[rows])
        _partial_fit(network, inputs, predictions - sample_weight[rows] * gradient)
        if number >= first_averaged:
            for total, parameter in zip(totals, network.coefs_ + network.intercepts_, strict=True):
                total += parameter
    means: list[Floats] = [total / (len(batches) - first_averaged) for total in totals]
    return means[: len(network.coefs_)], means[len(network.coefs_) :]


def _partial_fit(network: MLPRegressor, features: Floats, targets: Floats) -> None:
    """The library turns Ctrl-C into a warning, and would let the whole fit go on."""
    n_before = len(getattr(network, "loss_curve_", []))
    network.partial_fit(features, targets)
    if len(network.loss_curve_) == n_before:
        raise KeyboardInterrupt
