"""Vector autoregressions (VARs) with sparse, long lags, in standard units.

Nothing here is public. Throughout, a *cell* is one feature of one step, and ``noise`` is the
observation noise covariance, of shape (n_features, n_features), or None if observed cells are
exact. A cell is *unknown* if it is missing or noisy.
"""
