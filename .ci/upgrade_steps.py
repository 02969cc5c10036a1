"""The steps of .ci/upgrade. Each argument names one; they pass files in the working folder."""

import gc
import pickle
import sys
import warnings
from pathlib import Path

import numba
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import skstate

PACKAGE = Path(skstate.__file__).parent
REMOVED_FOLDERS = [PACKAGE / "impute" / "_network", PACKAGE / "impute" / "_seasons"]

rng = np.random.default_rng(0)
angle = np.arange(300) / 4
X = np.column_stack([np.sin(angle), np.cos(angle)]) + 0.1 * rng.normal(size=(300, 2))
X[rng.random(X.shape) < 0.1] = np.nan


def fit_models():
    """Between them, they compile kernels in folders that stay and in ones that were removed."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    return [
        skstate.DiscreteHMM(3, n_init=1, max_iter=3, random_state=0).fit(X),
        skstate.PairwiseKalman(max_iter=3, random_state=0).fit(X),
        skstate.KalmanImputer().fit(X),
        skstate.AnalogHMMImputer(refine=None).fit(X),
    ]


def answers(models):
    return np.concatenate([np.ravel(model.transform(X)) for model in models])


def use_release():
    assert PACKAGE.is_relative_to(sys.prefix)
    models = fit_models()
    np.save("release.npy", answers(models))
    Path("models.pickle").write_bytes(pickle.dumps(models))
    assert all(folder.is_dir() for folder in REMOVED_FOLDERS)


def use_checkout():
    assert not PACKAGE.is_relative_to(sys.prefix)
    np.save("checkout.npy", answers(fit_models()))


def use_upgraded():
    assert PACKAGE.is_relative_to(sys.prefix)
    assert list(PACKAGE.rglob("*.kernel")), "pip should have left the release's kernels behind"
    np.save("upgraded.npy", answers(fit_models()))


def check_results():
    """The first run after the upgrade, and this one from the new cache, match the checkout."""
    expected = np.load("checkout.npy")
    assert_array_equal(np.load("upgraded.npy"), expected)
    assert_array_equal(answers(fit_models()), expected)
    kernels = [each for each in gc.get_objects() if numba.extending.is_jitted(each)]
    ours = [each for each in kernels if each.py_func.__module__.startswith("skstate")]
    assert not [each for each in ours if each.stats.cache_misses]


def check_files():
    """The package holds the checkout's files, bytecode, and one folder of kernels."""
    [cache] = PACKAGE.rglob("skstate-*")
    for path in PACKAGE.rglob("*"):
        is_bytecode = path.suffix == ".pyc" or path.name == "__pycache__"
        is_kernel = path == cache or (path.parent == cache and path.suffix == ".kernel")
        is_source = Path("checkout/skstate", path.relative_to(PACKAGE)).exists()
        assert is_bytecode or is_kernel or is_source, f"{path} was left behind"


def check_saved_models():
    models = pickle.loads(Path("models.pickle").read_bytes())
    assert_allclose(answers(models), np.load("release.npy"), rtol=1e-9, atol=1e-9)


for step in sys.argv[1:]:
    globals()[step]()
    print(f"Passed: {step}", flush=True)
