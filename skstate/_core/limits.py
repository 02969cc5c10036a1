"""The largest sizes that are accepted. Beyond them a fit would run for days, or never start."""

#: Numeric columns of X.
MAX_COLUMNS = 1_000
#: Entries of a continuous state, with its lags.
MAX_STATE_SIZE = 2_000
#: Discrete states of a hidden Markov model.
MAX_STATES = 5_000
#: Regimes of a switching model.
MAX_REGIMES = 500
#: Steps of a lag or a sojourn.
MAX_LAG = 100_000
#: Starts of EM.
MAX_STARTS = 10_000


def check_size(subject: str, size: int, max_size: int, advice: str) -> None:
    """Refuse a size past its limit. ``subject`` opens the message, and ``advice`` ends it."""
    if size > max_size:
        raise ValueError(f"{subject} is {size:,}, but at most {max_size:,} is supported. {advice}")
