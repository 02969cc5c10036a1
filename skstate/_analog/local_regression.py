"""Locally weighted linear regression of the next row on the delay vector."""

import numpy as np

from .._runtime.parallel import map_tasks
from .._typing import Floats
from .neighbors import BATCH_SIZE, NeighborSearch
from .trend import PolynomialTrend

#: A regression uses at least so many neighbours, and at least so many for each coordinate.
MIN_NEIGHBORS = 30
NEIGHBORS_PER_COORDINATE = 3
#: The ridge, as a multiple of the trace of the neighbours' scatter matrix.
RIDGE = 3e-4
#: A regression's errors at successive steps are alike, so they add up faster than noise. Their
#: covariance is multiplied by this.
ERROR_INFLATION = 10


class LocalRegression:
    """The dynamics of a catalog, as a global trend and a local linear fit of its residuals.

    ``residuals[i]`` is the row that followed ``delay_vectors[i]``, less the trend.
    """

    def __init__(self, delay_vectors: Floats, trend: PolynomialTrend, residuals: Floats) -> None:
        self.delay_vectors = delay_vectors
        self.trend = trend
        self.residuals = residuals
        self.search = NeighborSearch(delay_vectors, np.arange(len(delay_vectors)))

    def linearise(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The slopes, offset and error covariance of the next row, around each point.

        Their shapes are (n_points, n_features, n_coordinates), (n_points, n_features) and
        (n_points, n_features, n_features).
        """
        if len(points) > BATCH_SIZE:
            n_batches = -(-len(points) // BATCH_SIZE)
            tasks = [(batch,) for batch in np.array_split(points, n_batches)]
            results = map_tasks("local dynamics", self.linearise, tasks, local=True)
            slopes, offsets, covariances = map(np.concatenate, zip(*results, strict=True))
            return slopes, offsets, covariances
        slopes, offsets, covariances = self._fit_residuals(points)
        jacobian = self.trend.jacobian(points)
        offsets += self.trend.predict(points) - (jacobian @ points[..., None])[..., 0]
        return np.ascontiguousarray(slopes + jacobian), offsets, covariances

    def _fit_residuals(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Ridge regression on each point's neighbours, weighted by a Gaussian kernel."""
        n_coordinates = points.shape[1]
        n_neighbors = max(MIN_NEIGHBORS, NEIGHBORS_PER_COORDINATE * n_coordinates)
        neighbors = self.search.query(points, min(n_neighbors, self.search.n_candidates))
        inputs = self.delay_vectors[neighbors] - points[:, None]
        targets = self.residuals[neighbors]

        squared_distances = np.einsum("tkw,tkw->tk", inputs, inputs)
        squared_bandwidth = np.median(squared_distances, axis=1, keepdims=True) + 1e-12
        weights = np.exp(-squared_distances / squared_bandwidth / 2)
        weights /= weights.sum(axis=1, keepdims=True)
        input_mean = weights[:, None] @ inputs
        target_mean = weights[:, None] @ targets
        weights_sqrt = np.sqrt(weights)[..., None]
        inputs = (inputs - input_mean) * weights_sqrt
        targets = (targets - target_mean) * weights_sqrt

        scatter = inputs.transpose(0, 2, 1) @ inputs
        ridge = RIDGE * np.einsum("tww->t", scatter) + 1e-12
        scatter += ridge[:, None, None] * np.eye(n_coordinates)
        coefficients = np.linalg.solve(scatter, inputs.transpose(0, 2, 1) @ targets)
        errors = targets - inputs @ coefficients
        offsets = (target_mean - (input_mean + points[:, None]) @ coefficients)[:, 0]
        covariances = ERROR_INFLATION * errors.transpose(0, 2, 1) @ errors
        return coefficients.transpose(0, 2, 1), offsets, covariances
