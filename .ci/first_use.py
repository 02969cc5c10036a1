"""What a bare install must do: fill gaps with numpy alone, and say what else it would need."""

import pickle
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import skstate

assert Path(skstate.__file__).is_relative_to(sys.prefix)
assert Path(skstate.__file__).with_name("py.typed").exists()
assert not any(map(find_spec, ["pandas", "polars", "matplotlib", "dask"]))

rng, angle = np.random.default_rng(0), np.arange(600) / 4
truth = np.column_stack([np.sin(angle), np.cos(angle)])
X = truth + 0.1 * rng.normal(size=truth.shape)
X[300:320] = np.nan
imputer = pickle.loads(pickle.dumps(skstate.AnalogHMMImputer(n_jobs=2).fit(X)))
assert np.abs(imputer.transform(X) - truth)[300:320].max() < 0.2

for call, advice in [
    (lambda: skstate.plotting.FillDisplay.from_estimator(imputer, X), "skstate[plot]"),
    (lambda: imputer.set_output(transform="pandas").transform(X), "pip install pandas"),
    (lambda: imputer.set_output(transform="polars").transform(X), "pip install polars"),
]:
    try:
        call()
    except ImportError as error:
        assert advice in str(error), error
    else:
        sys.exit(f"Nothing said {advice}")
