import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge

from skstate import PairwiseKalman
from skstate._sequences.packed import Packed
from skstate.kalman import project, stationary_reversible
from skstate.kalman._initialisation import initialise_em
from skstate.kalman._specification import specify

from ..data import gappy, rmse
from .oracle import DensePairs, random_covariance, random_params

TRUE = PairwiseKalman.from_params(**random_params(0, m=2, q=3))
X, Y = TRUE.sample(3000, random_state=0)
MOTION = {"transition": [[1.0, 1], [0, 1]], "observation": [[1.0, 0]]}
TURNING = PairwiseKalman.from_state_space(
    transition=0.97 * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]]),
    observation=[[1, 0], [0.5, 2], [-1, 0.3]],
    transition_cov=0.1 * np.eye(2),
    observation_cov=np.diag([0.5, 2, 1]),
    initial_mean=[0, 0],
    initial_cov=np.eye(2),
)


def assert_em_converged(model):
    assert model.converged_
    assert len(model.history_) == model.n_iter_ + 1
    assert (np.diff(model.history_) >= 0).all()


def test_complete_data_gives_least_squares_on_the_pair():
    controls = np.random.default_rng(0).normal(size=(3000, 1))
    model = PairwiseKalman(n_lags=2, control_columns=[3]).fit(np.hstack([X, controls]), Y)
    pairs = np.hstack([Y, X])
    design = np.hstack([pairs[:-1], np.vstack([X[:1], X[:-2]]), controls[1:]])
    peer = LinearRegression().fit(design, pairs[1:])
    assert_allclose(np.hstack([model.transition_, model.control_]), peer.coef_, atol=1e-8)
    assert_allclose(model.offset_, peer.intercept_, atol=1e-8)
    assert_allclose(
        model.noise_cov_, np.cov((pairs[1:] - peer.predict(design)).T, bias=True), atol=1e-8
    )
    assert model.n_iter_ == 1


def test_the_penalty_is_ridge_in_standard_units():
    model = PairwiseKalman(structure="classic", alpha=500.0).fit(X, Y)
    peer = Ridge(500.0).fit(Y[:-1] / Y.std(axis=0), Y[1:])
    assert_allclose(model.params_["transition"], peer.coef_ / Y.std(axis=0), atol=1e-8)


@pytest.mark.parametrize("structure", ["independent_noise", "correlated_noise", "classic"])
def test_each_structure_holds_the_papers_sub_model_and_not_the_full_one(structure):
    def loss(correlations):
        X, y = PairwiseKalman.from_correlations(*correlations).sample(50_000, random_state=0)
        full, part = (PairwiseKalman(structure=s).fit(X, y) for s in ("pairwise", structure))
        assert part.n_parameters_ < full.n_parameters_
        return full.history_[-1] - part.history_[-1]

    correlations = (0.6, 0.5, 0.6, 0.55)
    assert abs(loss(project(correlations, structure))) < 2e-4
    assert loss(correlations) > 0.01


def test_expected_moments_equal_dense_conditioning():
    params = random_params(3, m=2, q=3, n_lags=2)
    n_steps = 90
    X, y = PairwiseKalman.from_params(**params).sample(n_steps, random_state=0)
    X[:10] = gappy(X[:10], 0.3)
    y[:10] = gappy(y[:10], 0.5)
    y[10:] = np.nan
    given = {k: v for k, v in params.items() if k not in ("control", "n_components")}
    specification = specify(given, None, "pairwise", 2, 2, n_labelled=2, n_observed=3, n_controls=0)
    pairs = Packed.single(np.hstack([y, X]))
    em, (start,) = initialise_em(specification, pairs, X[:, :0], 0.0, 1, np.random.default_rng(0))
    mean, covariance, _ = DensePairs(params, n_steps).given(X, y)
    center = np.delete(em.center, 8)
    expected = 0
    for t in range(1, n_steps):
        steps = np.repeat([t - 1, max(t - 2, 0), t], [5, 3, 5])
        cells = np.r_[:5, 2:5, :5]
        v = mean[steps, cells] - center
        expected += np.outer(v, v) + covariance[steps, cells][:, steps, cells]
    actual = np.delete(np.delete(em.e_step(start)[1][1], 8, axis=0), 8, axis=1)
    assert_allclose(actual, expected, atol=1e-8)


def test_gaps_in_both_tables():
    model = PairwiseKalman().fit(gappy(X, 0.3), gappy(Y, 0.6, seed=1))
    assert_em_converged(model)
    assert_allclose(model.transition_, TRUE.transition_, atol=0.15)
    assert model.score(X, Y) > TRUE.score(X, Y) - 0.01


def test_a_few_labelled_sequences_and_an_unlabelled_component():
    X, y = TURNING.sample(3000, random_state=0)
    labels = np.where(np.arange(3000) < 300, y[:, 0], np.nan)
    model = PairwiseKalman(2, structure="classic").fit(
        X.reshape(10, 300, 3), labels.reshape(10, 300)
    )
    assert_em_converged(model)
    assert model.predict(X).shape == (3000,)
    assert model.transform(X).shape == (3000, 2)
    assert model.score(X, y[:, 0]) > TURNING.score(X, y[:, 0]) - 0.01


@pytest.mark.parametrize("seed", range(3))
def test_em_recovers_the_likelihood_from_far_off(seed):
    rng = np.random.default_rng(seed)
    X = gappy(TURNING.sample(2000, random_state=seed)[0])
    far = PairwiseKalman.from_state_space(
        transition=0.1 * np.eye(2),
        observation=rng.normal(size=(3, 2)),
        transition_cov=10 * random_covariance(rng, 2),
        observation_cov=30 * np.eye(3),
        initial_mean=[0, 0],
        initial_cov=10 * np.eye(2),
        fixed=None,
    )
    assert far.score(X) < TURNING.score(X) - 2
    assert_em_converged(far.fit(X))
    assert TURNING.score(X) < far.score(X) < TURNING.score(X) + 0.02


@pytest.mark.parametrize(
    "structure", ["classic", "pairwise", "independent_noise", "correlated_noise"]
)
def test_the_start_from_the_data_reaches_the_likelihood(structure):
    X = gappy(TURNING.sample(2000, random_state=0)[0])
    model = PairwiseKalman(2, structure=structure).fit(X)
    assert_em_converged(model)
    assert model.score(X) > TURNING.score(X)


def test_unlabelled_states_come_in_a_standard_basis_whatever_the_seed():
    X = TURNING.sample(2000, random_state=0)[0]
    fits = [PairwiseKalman(2, structure="classic", n_init=3, random_state=s).fit(X) for s in (0, 1)]
    first, second = (model.smooth(X) for model in fits)
    assert_allclose(first.mean[20:], second.mean[20:], atol=0.03)
    assert_allclose(np.mean(first.mean**2 + first.std**2, axis=0), 1, atol=1e-6)
    explained = ((fits[0].params_["observation"] / X.std(axis=0)[:, None]) ** 2).sum(axis=0)
    assert explained[0] > explained[1]
    parallel = clone(fits[0]).set_params(n_jobs=2).fit(X)
    assert_array_equal(parallel.transition_, fits[0].transition_)


def test_by_default_the_state_is_the_signal_without_its_noise():
    X, y = TURNING.sample(2000, random_state=0)
    signal = y @ TURNING.params_["observation"].T
    model = PairwiseKalman().fit(X)
    assert model.structure_ == "classic"
    assert_allclose(model.params_["observation_cov"], np.diag([0.5, 2, 1]), rtol=0.25)
    assert rmse(model.predict(X), signal) < 0.6 * rmse(X, signal)


@pytest.mark.parametrize("given", ["matrices", "everything"])
def test_a_known_motion_model_learns_only_its_noise(given):
    noises = {"transition_cov": np.diag([0.0, 0.01]), "observation_cov": [[4.0]]}
    initial = {"initial_mean": [0, 0], "initial_cov": np.eye(2)}
    true = PairwiseKalman.from_state_space(**MOTION, **noises, **initial)
    X = true.sample(3000, random_state=0)[0]
    if given == "matrices":
        model = PairwiseKalman(structure="classic", init=MOTION, fixed=list(MOTION))
    else:
        start = {"transition_cov": np.diag([0.0, 5]), "observation_cov": [[0.1]]}
        fixed = dict.fromkeys(MOTION, True) | {"transition_cov": np.array([[1, 1], [1, 0]], bool)}
        model = PairwiseKalman.from_state_space(**MOTION, **start, **initial, fixed=fixed)
    assert_em_converged(model.fit(X))
    for name, value in MOTION.items():
        assert_array_equal(model.params_[name], value)
    assert not model.offset_.any()
    assert_allclose(model.params_["observation_cov"], 4, rtol=0.1)
    assert_allclose(model.params_["transition_cov"][1, 1], 0.01, rtol=0.25)
    assert model.score_samples(X)[5:].sum() > true.score_samples(X)[5:].sum() - 1


def test_held_entries_stay_and_the_rest_is_the_maximum():
    params = stationary_reversible(0.6, 0.5, 0.6, 0.55) | {"offset": np.array([0.3, 0.0])}
    X, y = PairwiseKalman.from_params(**params, n_components=1).sample(150, random_state=0)
    y[::3] = np.nan
    fixed = {
        "transition": np.array([[False, True], [True, False]]),
        "noise_cov": np.array([[True, False], [False, False]]),
        "offset": np.array([True, False]),
        "initial_mean": True,
        "initial_cov": True,
    }
    model = PairwiseKalman.from_params(**params, n_components=1, fixed=fixed, tol=1e-12).fit(X, y)

    def build(free):
        built = {name: value.copy() for name, value in params.items()} | {"n_components": 1}
        built["transition"][[0, 1], [0, 1]] = free[:2]
        built["offset"][1] = free[2]
        built["noise_cov"][[0, 1, 1], [1, 0, 1]] = free[[3, 3, 4]]
        return built

    start = np.r_[params["transition"].diagonal(), 0, params["noise_cov"][1]]
    best = minimize(
        lambda free: -DensePairs(build(free), 150).given(X, y)[2],
        start,
        method="SLSQP",
        bounds=[(v - 0.15, v + 0.15) for v in start],
        tol=1e-9,
    )
    for name, mask in fixed.items():
        assert_array_equal(model.params_[name][mask], params[name][mask])
        assert_allclose(model.params_[name], build(best.x)[name], atol=1e-3)


def test_noise_is_learnt_under_a_known_time_varying_matrix():
    rng = np.random.default_rng(0)
    known = {"transition": np.eye(2), "observation": rng.normal(size=(1500, 1, 2))}
    known |= {"initial_mean": [0, 0], "initial_cov": np.eye(2)}
    true = PairwiseKalman.from_state_space(
        **known, transition_cov=0.02 * np.eye(2), observation_cov=0.5
    )
    model = PairwiseKalman.from_state_space(
        **known, transition_cov=np.eye(2), observation_cov=3, fixed=list(known)
    )
    X = true.sample(1500, random_state=0)[0]
    assert_em_converged(model.fit(X))
    assert model.score(X) > true.score(X)
    assert_allclose(model.params_["observation_cov"], 0.5, rtol=0.15)


def test_many_sequences_teach_the_initial_distribution():
    rng = np.random.default_rng(0)
    X, y = map(np.array, zip(*(TRUE.sample(4, random_state=rng) for _ in range(2000)), strict=True))
    model = PairwiseKalman().fit(X, y)
    assert_allclose(model.initial_mean_, TRUE.initial_mean_, atol=0.1)
    assert_allclose(model.initial_cov_, TRUE.initial_cov_, atol=0.15)


def test_max_iter_warns_and_a_warm_start_goes_on():
    model = PairwiseKalman(max_iter=2, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model.fit(X, gappy(Y, 0.8))
    assert (model.converged_, model.n_iter_) == (False, 2)
    reached = model.history_[-1]
    assert_em_converged(model.set_params(max_iter=300).fit(X, gappy(Y, 0.8)))
    assert model.history_[0] == pytest.approx(reached)


def test_information_criteria_choose_the_true_size():
    X = TURNING.sample(1500, random_state=0)[0]
    fits = [PairwiseKalman(m, structure="classic", tol=1e-4).fit(X) for m in (1, 2, 3)]
    assert np.argmin([model.bic(X) for model in fits]) == 1
    assert fits[0].n_parameters_ == 1 + 1 + 1 + 3 + 3 + 6 + 2
    assert fits[0].aic(X) == pytest.approx(2 * 17 - 2 * fits[0].score_samples(X).sum())


@pytest.mark.parametrize(
    ("start", "held"),
    [
        ({"observation_cov": 1e-3}, []),
        ({"transition_cov": np.zeros((2, 2))}, []),
        ({}, ["initial_cov"]),
    ],
)
def test_an_awkward_start_does_not_trap_em(start, held):
    known = {"transition_cov": np.diag([0.1, 0.01]), "observation_cov": 1, "initial_cov": np.eye(2)}
    true = PairwiseKalman.from_state_space(**MOTION, **known, initial_mean=[0, 0])
    X = true.sample(400, random_state=0)[0]
    init = MOTION | known | {"transition_cov": np.eye(2), "initial_mean": None if held else [0, 0]}
    model = PairwiseKalman(structure="classic", init=init | start, fixed=[*MOTION, *held]).fit(X)
    assert model.score_samples(X)[3:].mean() > true.score_samples(X)[3:].mean() - 0.005


def test_held_values_that_make_the_data_impossible_are_refused():
    init = {"transition": np.eye(2), "transition_cov": np.zeros((2, 2))}
    with pytest.raises(ValueError, match="probability of zero"):
        PairwiseKalman(structure="classic", init=init, fixed=list(init)).fit(X, Y)
