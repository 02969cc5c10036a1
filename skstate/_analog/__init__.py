"""The analog hidden Markov model, on arrays in standard units. Nothing here is public."""
