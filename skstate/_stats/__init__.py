"""Statistical building blocks: EM, regressions, Gaussian conditioning and initialisation."""
