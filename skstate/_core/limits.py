"""The largest sizes that are accepted. Beyond them a fit would run for days, or never start."""

#: Numeric columns, and the numbers in a continuous state with its lags.
MAX_COLUMNS, MAX_STATE_SIZE = 1_000, 2_000
MAX_STATES = 5_000
MAX_REGIMES = 500
#: Of a lag or a sojourn, in steps.
MAX_LAG = 100_000
MAX_STARTS = 10_000


def check_size(what: str, size: int, most: int, cure: str) -> None:
    if size > most:
        raise ValueError(f"{what} is {size:,}, but at most {most:,} is supported. {cure}")
