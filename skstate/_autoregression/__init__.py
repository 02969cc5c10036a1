"""Vector autoregressions with sparse, long lags, in standard units. Nothing here is public."""
