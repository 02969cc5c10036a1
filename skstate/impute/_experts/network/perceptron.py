"""A multilayer perceptron under a weighted Huber loss, trained by Adam.

Unlike trees it is continuous in its inputs, so a stream agrees with a batch to rounding error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...._runtime.progress import chunks
from ...._saving.records import saved
from ...._typing import Floats, Integers

HIDDEN_LAYERS = (48, 24)
LEARNING_RATE = 4e-3
#: Adam's weights on the past of the gradient and of its square (Kingma and Ba 2015).
MOMENTUM = (0.9, 0.999)
#: For each batch. The same cell comes back under several masks, so with less a network would soon
#: learn it by heart.
WEIGHT_DECAY = 0.4
BATCH_SIZE = 512
#: The weights join their average after so many rows.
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
        return _forward(features.clip(*self.limits), self.weights, self.biases)[-1][:, 0]


def _forward(inputs: Floats, weights: Sequence[Floats], biases: Sequence[Floats]) -> list[Floats]:
    """The activations of every layer, the inputs first."""
    layers = [inputs]
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        layers.append(np.maximum(layers[-1] @ weight + bias, 0))
    return [*layers, layers[-1] @ weights[-1] + biases[-1]]


class Trainer:
    """Adam, on standardised features, from no correction. Each run goes on from the one before.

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
        self.weight_decay = weight_decay
        self.rng = np.random.default_rng(0)
        self.shapes = list(pairwise([features.shape[1], *HIDDEN_LAYERS, 1]))
        size = sum((n_in + 1) * n_out for n_in, n_out in self.shapes)
        self.parameters, self.mean_gradient, self.mean_square = np.zeros((3, size))
        self.n_batches = 0
        self.weights, self.biases = self._layers(self.parameters)
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            bound = np.sqrt(6 / sum(weight.shape))  # Glorot's
            weight[:] = self.rng.uniform(-bound, bound, weight.shape)
            bias[:] = self.rng.uniform(-bound, bound, bias.shape)

    def run(self, rows: Integers, n_epochs: int) -> Perceptron:
        """Train on those rows, and average the run's second half (Polyak and Ruppert)."""
        order = np.concatenate([self.rng.permutation(rows) for _ in range(n_epochs)])
        order = np.resize(order, (-(-len(order) // CHUNK_SIZE), CHUNK_SIZE))
        visited = []
        for span in chunks("network", len(order), 1, max_rows=1):
            for batch in order[span.start].reshape(-1, BATCH_SIZE):
                self._step(self._gradient(batch))
            visited.append(self.parameters.copy())
        weights, biases = self._layers(np.mean(visited[len(visited) // 2 :], axis=0))
        weights[0] /= self.std[:, None]
        biases[0] -= self.center @ weights[0]
        return Perceptron(self.limits, tuple(map(np.copy, weights)), tuple(map(np.copy, biases)))

    def _layers(self, flat: Floats) -> tuple[list[Floats], list[Floats]]:
        """Views of each layer's weights and biases."""
        stops = np.cumsum([(n_in + 1) * n_out for n_in, n_out in self.shapes])
        pairs = zip(np.split(flat, stops[:-1]), self.shapes, strict=True)
        layers = [each.reshape(n_in + 1, n_out) for each, (n_in, n_out) in pairs]
        return [each[:-1] for each in layers], [each[-1] for each in layers]

    def _gradient(self, rows: Integers) -> Floats:
        """That of the mean loss of those rows, by back-propagation."""
        inputs = (self.features[rows] - self.center) / self.std
        *layers, output = _forward(inputs, self.weights, self.biases)
        errors = np.clip(output[:, 0] - self.targets[rows], -self.corner[rows], self.corner[rows])
        delta = (self.sample_weight[rows] * errors)[:, None]
        parts: list[Floats] = []
        for layer, weight in zip(layers[::-1], self.weights[::-1], strict=True):
            parts[:0] = (layer.T @ delta + self.weight_decay * weight).ravel(), delta.sum(axis=0)
            if layer is not inputs:
                delta = delta @ weight.T * (layer > 0)
        return np.concatenate(parts) / len(rows)

    def _step(self, gradient: Floats) -> None:
        first, second = MOMENTUM
        self.n_batches += 1
        self.mean_gradient += (1 - first) * (gradient - self.mean_gradient)
        self.mean_square += (1 - second) * (gradient**2 - self.mean_square)
        rate = LEARNING_RATE * np.sqrt(1 - second**self.n_batches) / (1 - first**self.n_batches)
        self.parameters -= rate * self.mean_gradient / (np.sqrt(self.mean_square) + 1e-8)
