"""What a data scientist would build to fill gaps. Unlike skstate, each is told the seasons.

Every function takes a frame in standard units, and the sequence of each row.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

N_EXAMPLES = 70_000
N_PARTNERS = 6


def interpolation(frame: pd.DataFrame, sequence: np.ndarray) -> pd.DataFrame:
    """A straight line within each sequence, level at its ends."""
    before, after, since, until = neighbours(frame, sequence)
    line = before + (after - before) * since / (since + until)
    return frame.fillna(line).fillna(before).fillna(after).fillna(frame.mean())


def seasonal_mean(frame: pd.DataFrame, sequence: np.ndarray, seasons: tuple) -> pd.DataFrame:
    """The mean of each phase of the longest season, and interpolation of the rest."""
    phase = np.arange(len(frame)) % max(seasons, default=1)
    profile = frame.groupby(phase).transform("mean").fillna(frame.mean())
    return profile + interpolation(frame - profile, sequence)


def neighbours(frame: pd.DataFrame, sequence: np.ndarray) -> tuple[pd.DataFrame, ...]:
    """The last and the next observed value, and the steps to each."""
    row = (0 * frame).add(np.arange(len(frame)), axis=0)
    here = np.arange(len(frame))[:, None]
    values = frame.groupby(sequence)
    rows = row.groupby(sequence)
    return values.ffill(), values.bfill(), here - rows.ffill(), rows.bfill() - here


def boosting(
    frame: pd.DataFrame, sequence: np.ndarray, seasons: tuple, hide: Callable
) -> pd.DataFrame:
    """Gradient boosting corrects interpolation. It learns on the cells that ``hide`` marks."""
    line = interpolation(frame, sequence)
    likeness = np.nan_to_num(line.corr() + line.diff().corr())
    np.fill_diagonal(likeness, 0)
    partners = np.argsort(-np.abs(likeness))[:, : min(N_PARTNERS, len(likeness) - 1)].T
    related = [(each, np.sign(likeness[np.arange(len(each)), each])) for each in partners]
    rng = np.random.default_rng(0)
    inputs = []
    targets = []
    while len(targets) < 10 and sum(map(len, targets)) < N_EXAMPLES:
        cells = hide(rng) & frame.notna().to_numpy()
        masked = frame.mask(cells)
        inputs.append(_features(masked, sequence, seasons, related, cells))
        targets.append((frame - interpolation(masked, sequence)).to_numpy()[cells])
    examples = np.vstack(inputs)
    usable = ~np.isnan(examples).all(axis=0)
    model = HistGradientBoostingRegressor(
        loss="absolute_error", max_iter=200, max_bins=127, early_stopping=False, random_state=0
    )
    model.fit(examples[:, usable], np.concatenate(targets))
    gaps = frame.isna().to_numpy()
    filled = line.to_numpy().copy()
    filled[gaps] += model.predict(_features(frame, sequence, seasons, related, gaps)[:, usable])
    return pd.DataFrame(filled).clip(frame.min(), frame.max(), axis=1)


def _features(
    frame: pd.DataFrame, sequence: np.ndarray, seasons: tuple, related: list, cells: np.ndarray
) -> np.ndarray:
    line = interpolation(frame, sequence)
    before, after, since, until = neighbours(frame, sequence)

    def detail(guide: pd.DataFrame) -> pd.DataFrame:
        """What interpolation would miss of another series, if that had these gaps."""
        return guide - interpolation(guide.where(frame.notna()), sequence)

    row, column = np.indices(frame.shape)
    guesses = [before, after, frame.groupby(sequence).transform("mean")]
    guesses += [frame.rolling(width, 1, center=True).mean() for width in (9, 49)]
    guesses.append(seasonal_mean(frame, sequence, seasons))
    found = [row, column, line, since, until]
    for season in seasons:
        cycles = pd.concat(frame.shift(season * count) for count in (-3, -2, -1, 1, 2, 3))
        usual = cycles.groupby(level=0).mean()
        guesses += [usual, frame.shift(season), frame.shift(-season)]
        found += [row % season, detail(usual)]
    found += [guess - line for guess in guesses]
    for partner, sign in related:
        found.append(sign * frame.to_numpy()[:, partner])
        found.append(detail(pd.DataFrame(sign * line.to_numpy()[:, partner])))
    return np.column_stack([np.asarray(feature)[cells] for feature in found])
