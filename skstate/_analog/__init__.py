"""The analog hidden Markov model, on arrays in standard units. Nothing here is public.

"The paper" is R. Lguensat, R. Fablet, P. Ailliot and P. Tandeo, "An exemplar-based hidden Markov
model framework for nonlinear state-space models". Its *catalog* has a state for each training step.
An *analog* is a state that has a successor, and a state moves to the successor of one of its
nearest analogs.

Throughout, ``noise`` is an observation noise covariance, of shape (n_features, n_features), or None
if observed cells are taken as the truth. ``half_mahalanobis`` is half a squared Mahalanobis
distance: a Gaussian negative log-likelihood without its normaliser.
"""
