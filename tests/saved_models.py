"""The saved models that are kept as fixtures.

To write a folder of them:

    python -m tests.saved_models format_2 fitted_models
"""

import gzip
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np
import skops.io
from sklearn.base import clone
from sklearn.preprocessing import MaxAbsScaler

from skstate import (
    AnalogHMMImputer,
    DiscreteHMM,
    JumpFilter,
    KalmanImputer,
    PairwiseKalman,
    SequenceClassifier,
)
from skstate.datasets import make_lorenz63
from skstate.kalman import hidden_is_markov
from skstate.model_selection import MaskedErrorScorer, SequenceKFold
from skstate.preprocessing import RowWise

from .custom_emission import Exponential
from .data import frame, gappy, waves
from .impute.typed_data import typed_table

FOLDER = Path(__file__).parent / "saved"
WAYS = {"pickle": "models.pickle.gz", "joblib": "models.joblib.gz", "skops": "models.skops"}
#: A stream is saved after this many rows, and then given the rest.
N_STREAMED = 25


def dump(thing, way, path):
    if way == "pickle":
        path.write_bytes(gzip.compress(pickle.dumps(thing, protocol=4), mtime=0))
    elif way == "joblib":
        joblib.dump(thing, path, protocol=4)
    else:
        skops.io.dump(thing, path, compression=8, compresslevel=9)


def load(way, path):
    if way == "pickle":
        return pickle.loads(gzip.decompress(path.read_bytes()))
    if way == "joblib":
        return joblib.load(path)
    untrusted = skops.io.get_untrusted_types(file=path)
    ours = [name for name in untrusted if name.startswith(("skstate.", "tests."))]
    return skops.io.load(path, trusted=ours)


def as_table(name, values):
    """The stored array of a model's input, in the container that the model was fitted on."""
    if not name.endswith("frame"):
        return values
    table = frame(values, tz="Europe/Paris")
    if name.startswith("words"):
        table["c"] = np.where(values[:, 2] > 0, "up", "down")
    return table.drop(table.index[N_STREAMED : N_STREAMED + 2])


def rows_of(X):
    return [X[step : step + 1] for step in range(len(X))]


def answers(model, X):
    """What a model says of X, by name."""
    smoothed = model.smooth(X)
    found = {
        "transform": np.asarray(model.transform(X)),
        "score_samples": model.score_samples(X),
        "score": model.score(X),
        "smooth": smoothed.proba if smoothed.std is None else smoothed.std,
        "forecast": model.forecast(X, 3, **_controls(model)).observation_mean,
        "sample": model.sample(3, random_state=0, **_controls(model))[1],
    }
    if not isinstance(model, DiscreteHMM):
        found["interval"] = np.array(model.predict_interval(X))
        found["draws"] = model.sample_posterior(X, 2, random_state=0)
    return found


def quantiles(name, model, X):
    """Only the "edge" models have these."""
    return {"quantile": model.forecast(X, 3).quantile(0.1)} if name.startswith("edge") else {}


def _controls(model):
    has_one = any(getattr(model, f"{kind}_columns", None) for kind in ("control", "transition"))
    return {"controls": np.ones((3, 1))} if has_one else {}


def resumed(stream, X):
    """What a saved stream says of the rest of X."""
    updates = [stream.update(row) for row in rows_of(X)[N_STREAMED:]]
    fields = ("mean", "std", "proba", "lagged_proba", "log_likelihood")
    known = [name for name in fields if getattr(updates[0], name) is not None]
    return {f"stream_{name}": np.array([getattr(u, name) for u in updates]) for name in known}


def fitted_models():
    """Each name, with a model and the array of its input. Together they cover every family."""
    truth = waves(200)
    X = gappy(truth[:, :2])
    y = truth[:, 2]
    timed = np.column_stack([np.delete(np.arange(201.0), 50), X])
    mixed = np.column_stack([X, np.digitize(y, [-0.5, 0.5]), np.round(3 + 3 * y).clip(0)])
    constant = np.column_stack([X, np.full(200, 4.0)])
    lorenz = make_lorenz63(1500, dt=0.02, random_state=0)
    controlled = np.column_stack([X, y])
    words = as_table("words_frame", controlled)
    chain = {"start": [1, 0], "transition": [[0.9, 0.1], [0.2, 0.8]]}
    yield "paper", AnalogHMMImputer(refine=None, time_column=0).fit(timed), timed[30:70]
    yield "refined", AnalogHMMImputer(max_value=0.9, add_indicator=True).fit(X), X[30:70]
    yield "refined_short", AnalogHMMImputer(observation_noise=0.01).fit(X[:40]), X[30:70]
    local = AnalogHMMImputer(6, sigma="std", n_lags=0).fit(lorenz)
    yield "refined_local", local, gappy(lorenz[:40] + 0.01, 0.5)
    yield "linear", KalmanImputer(min_value=-1).fit(constant), constant[30:70] + 9
    yield "linear_frame", KalmanImputer().fit(as_table("frame", X)), X[30:70]
    yield "kalman", PairwiseKalman(n_lags=2).fit(X, y), X[30:70]
    with_controls = PairwiseKalman(control_columns=[2], tol=1e-2).fit(controlled)
    yield "kalman_controls", with_controls, controlled[:40]
    yield "kalman_given", clone(PairwiseKalman.from_correlations(0.8, 0.5, 0.3, 0.4)), X[30:70, :1]
    emission = {1: "diagonal", 3: "poisson"}
    yield "hmm", DiscreteHMM(emission=emission, random_state=0).fit(mixed), mixed[30:70]
    yield "words_frame", DiscreteHMM().fit(words, words["c"].eq("up")), controlled[30:70]
    given = DiscreteHMM.from_params(**chain, means=[0, 1], covariances=[1, 2])
    yield "hmm_given", given, X[30:70, :1]
    custom = DiscreteHMM(emission={1: Exponential()}, n_init=2, random_state=0)
    yield "hmm_custom", custom.fit(np.abs(X)), np.abs(X[30:70])
    yield "jump", JumpFilter(n_lags=1, max_sojourn=4, random_state=0).fit(X, y), X[30:70]
    given = JumpFilter.from_params(**chain, observation_offset=[0, 1], observation_cov=[1, 2])
    yield "jump_given", given, X[30:70, :1]


def staged_models():
    """Imputers with every column type, with sequences of their own level and scale, and a trend."""
    table = typed_table(150).to_numpy()
    typed = KalmanImputer(column_types={5: "category"}).fit(gappy(table))
    yield "typed", typed, gappy(table[60:100], 0.3)
    noise = 0.3 * np.random.default_rng(0).normal(size=(4, 40, 1))
    panel = 10.0 ** np.arange(4)[:, None, None] * (200 + np.arange(40)[:, None] + noise)
    rows = gappy(panel[1], 0.2)
    rows[-4:] = np.nan
    yield "panel", KalmanImputer(column_types="real").fit(panel), rows


def seasonal_models():
    """Imputers with seasons, by the stamps and by the data, and with a network."""
    rng = np.random.default_rng(0)
    steps = np.arange(1200)[:, None]
    table = np.sin(steps * np.pi / 12 + [0, 1]) ** 3 + 0.2 * rng.normal(size=(1200, 2))
    yield "seasonal", AnalogHMMImputer().fit(table), gappy(table[31:71], 0.3)
    dated = KalmanImputer().fit(frame(table[:400], tz="Europe/Paris"))
    yield "seasonal_frame", dated, gappy(table[:40], 0.3)


def regression_models():
    """An imputer whose network has local regressions, and one on each row."""
    rng = np.random.default_rng(0)
    steps = np.arange(1200)[:, None]
    table = np.sin(steps * np.pi / 12 + [0, 1, 2]) ** 3 + 0.2 * rng.normal(size=(1200, 3))
    yield "regressions", AnalogHMMImputer().fit(table), gappy(table[:40] + 0.01, 0.3)


def sensor_models():
    """A robust track in continuous time, and an imputer with similar days."""
    rng = np.random.default_rng(0)
    track = np.column_stack([waves(100)[:, :2], rng.uniform(1e-3, 1e-2, 100)])
    options = {"motion": "velocity", "time_step": "continuous", "robust": True}
    tracker = PairwiseKalman(**options, variance_columns={"a": "c"})
    yield "track_frame", tracker.fit(as_table("frame", track)), track[:40]
    days = rng.normal(size=(2, 6, 12))[rng.integers(2, size=20)].reshape(-1, 12)
    days += 0.1 * rng.normal(size=days.shape)
    yield "cycles", KalmanImputer(1, seasons=[6]).fit(days), gappy(days[:40], 0.2)


def edge_models():
    """Imputers on the tables that call on their rarer paths."""
    rng = np.random.default_rng(0)
    steps = np.arange(240)[:, None]
    sizes = 10.0 ** np.arange(4)[:, None, None]
    shapes = 50 + 0.2 * steps + 3 * np.sin(steps * np.pi / 6 + [0, 1])
    panel = sizes * (shapes + 0.3 * rng.normal(size=(4, 240, 2)))
    ends = gappy(3 * panel[1, :60], 0.2)
    ends[:4] = ends[-5:, 0] = np.nan
    yield "edge_panel", KalmanImputer(2).fit(panel), ends
    causal = KalmanImputer(2, inference="filter", strategy="median")
    yield "edge_causal", causal.fit(panel[0]), ends / 30
    sun = np.sin(steps * np.pi / 6).round(9).clip(0) * rng.uniform(0.5, 1, (240, 1))
    yield "edge_nights", KalmanImputer(2).fit(sun), gappy(sun[5:65], 0.4)
    outage = waves(160, seed=1, noise=0.01)
    outage[50:130] = np.nan
    analog = AnalogHMMImputer(8, sigma="median", n_lags=0).fit(waves(1400, noise=0.01))
    yield "edge_outage", analog, outage
    noisy = AnalogHMMImputer(5, sigma="std", n_lags=0, observation_noise=0.04)
    yield "edge_noise", noisy.fit(waves(300, noise=0.01)), gappy(waves(60, 1, noise=0.2), 0.3)
    faulty = gappy(waves(260, seed=2), 0.2)
    faulty[30, 0] = faulty[120:128, 1] = 500
    faulty[200:, 2] += 20
    yield "edge_faults", KalmanImputer(2).fit(waves(300)), faulty


def blended_models():
    """Between them, they hold every expert and adjustment."""
    rng = np.random.default_rng(0)
    steps = np.arange(60)[:, None]
    growth = np.exp(
        0.03 * steps + 0.2 * np.sin(steps * np.pi / 6) + 0.01 * rng.normal(size=(60, 2))
    )
    yield "edge_growth", KalmanImputer().fit(growth[:48]), gappy(growth, 0.3)
    panel = [10 * level + 2.0**level * rng.normal(size=(40, 1)) for level in range(-3, 4)]
    yield "edge_panel", KalmanImputer(2).fit(panel), gappy(3 * panel[4], 0.2)
    sun = np.sin(np.arange(240)[:, None] * np.pi / 6).round(9).clip(0) * rng.uniform(
        0.5, 1, (240, 1)
    )
    yield "edge_nights", KalmanImputer(2).fit(sun), gappy(sun[5:65], 0.4)
    noisy = KalmanImputer(2, observation_noise=0.04, inference="filter")
    yield "edge_noise", noisy.fit(waves(300, noise=0.01)), gappy(waves(60, 1, noise=0.2), 0.3)
    faulty = gappy(waves(260, seed=2), 0.2)
    faulty[30, 0] = faulty[120:128, 1] = 500
    faulty[200:, 2] += 20
    yield "edge_faults", KalmanImputer(2).fit(waves(300)), faulty
    chaos = make_lorenz63(2100, dt=0.02, random_state=0)
    yield "edge_chaos", AnalogHMMImputer().fit(chaos[:2000]), gappy(chaos[2040:], 0.6)
    days = rng.normal(size=(3, 12, 4)) + 3 * np.sin(np.arange(12) * np.pi / 6)[:, None]
    table = days[rng.integers(3, size=65)].reshape(-1, 4) + 0.1 * rng.normal(size=(780, 4))
    yield "edge_days", KalmanImputer(2, seasons=[12]).fit(table[:720]), gappy(table[720:], 0.3)


def regime_models():
    """Every named emission, covariates, and Student's t noise under switches."""
    rng = np.random.default_rng(0)
    truth = waves(200)
    counts = rng.poisson(np.exp(1 + truth))
    table = gappy(np.column_stack([truth, np.exp(truth[:, 0]), 3 * truth[:, 1], counts]))
    table[:, 2] = truth[:, 2]
    emission = {0: "student", 1: "tied", 3: "gamma", 4: "von_mises", 5: "negative_binomial"}
    emission |= dict.fromkeys([6, 7], "multinomial")
    named = DiscreteHMM(emission=emission, n_mixtures=2, transition_columns=[2], random_state=0)
    yield "named", named.fit(table), table[:40]
    covariates = {"control_columns": [2], "transition_columns": [2]}
    switching = JumpFilter(n_lags=1, robust=True, **covariates, random_state=0)
    yield "switching", switching.fit(table[:, :3]), table[:40, :3]


def forecasts():
    """One for each kind of predictive distribution."""
    X = waves(40)[:, :1]
    chain = {"start": [1, 0], "transition": [[0.9, 0.1], [0.2, 0.8]]}
    models = [
        PairwiseKalman.from_correlations(0.8, 0.5, 0.3, 0.4),
        KalmanImputer().fit(X),
        DiscreteHMM.from_params(**chain, means=[0, 1], covariances=[1, 2]),
        JumpFilter.from_params(**chain, observation_offset=[0, 1], observation_cov=[1, 2]),
    ]
    return [(each := model.forecast(X, 2), each.quantile(0.01)) for model in models]


def classifier():
    sequences = [sign * each for each in np.split(waves(120) + 1, 3) for sign in (1, -1)]
    model = SequenceClassifier(DiscreteHMM(random_state=0)).fit(sequences, [*"ab"] * 3)
    return model, sequences, model.predict_log_proba(sequences)


def companions():
    """The other public objects that people save beside a model."""
    X = waves(20)
    model = PairwiseKalman.from_correlations(0.8, 0.5, 0.3, 0.4)
    return {
        "unfitted": AnalogHMMImputer(7),
        "row_wise": RowWise(MaxAbsScaler()).fit(np.array([[2.0], [-4.0]])),
        "splitter": SequenceKFold(4),
        "scorer": MaskedErrorScorer("mae"),
        "estimate": model.filter(X[:, :1]),
        "forecast": model.forecast(X[:, :1], 2),
        "markov_test": hidden_is_markov(model),
        "forecasts": forecasts(),
        "classifier": classifier(),
    }


def write(folder, models):
    folder.mkdir()  # the files of a format never change
    saved = {"models": {}, "streams": {}, "companions": companions()}
    arrays = {}
    for name, model, values in models:
        X = as_table(name, values)
        stream = model.stream(lag=2) if name == "hmm" else model.stream()
        for row in rows_of(X)[:N_STREAMED]:
            stream.update(row)
        saved["models"][name] = model
        saved["streams"][name] = stream
        arrays[f"{name}.X"] = values
        found = answers(model, X) | quantiles(name, model, X)
        arrays |= {f"{name}.{key}": value for key, value in found.items()}
    for way, file in WAYS.items():
        dump(saved, way, folder / file)
    for name, stream in saved["streams"].items():
        found = resumed(stream, as_table(name, arrays[f"{name}.X"]))
        arrays |= {f"{name}.{key}": value for key, value in found.items()}
    np.savez_compressed(folder / "answers.npz", **arrays)


if __name__ == "__main__":
    write(FOLDER / sys.argv[1], globals()[sys.argv[2]]())
