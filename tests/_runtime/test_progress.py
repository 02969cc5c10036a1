import _thread
import gc
import io
import itertools
import signal
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from skstate import DiscreteHMM, JumpFilter, PairwiseKalman
from skstate._core import em_estimator
from skstate._runtime import progress, status
from skstate.chain import _small
from skstate.impute import _scoring

from ..data import gappy, waves
from ..estimators import ESTIMATORS, answers, assert_same, fit

X = gappy(waves(300))
VARIANTS = ESTIMATORS | {
    "many states": lambda: DiscreteHMM(11, n_init=1, max_iter=2, random_state=0),
    "sojourns": lambda: JumpFilter(n_lags=2, max_sojourn=4, n_init=1, max_iter=2, random_state=0),
}


@pytest.mark.filterwarnings("ignore:One of the")
@pytest.mark.parametrize("name", VARIANTS)
def test_pauses_and_windows_change_nothing(name, monkeypatch):
    model, sequences = fit(VARIANTS[name](), X), [X[:37], X[37:38], X[38:140]]
    expected = answers(model, sequences)
    monkeypatch.setattr(progress, "PACE", 100)
    assert_same(answers(model, sequences), expected, 1e-9)
    monkeypatch.setattr(progress, "PACE", 3000)
    assert_same(answers(fit(VARIANTS[name](), X), sequences), expected, 1e-5)


def test_windows_keep_a_state_that_would_underflow(monkeypatch):
    known = {"start": [0.5, 0.5], "transition": np.eye(2), "means": [0, 10], "covariances": [1, 1]}
    rows = np.repeat([0.0, 10], [40, 41])[:, None]
    monkeypatch.setattr(em_estimator, "WINDOW", 1)
    expected = np.log(0.5) - 40 * 50 - 81 * np.log(2 * np.pi) / 2
    assert DiscreteHMM.from_params(**known).score(rows) * 81 == pytest.approx(expected, abs=1e-9)


def test_windows_carry_the_last_control(monkeypatch):
    model, table = fit(PairwiseKalman(control_columns=[1], max_iter=2), waves(300)), X.copy()
    table[10:70, 1] = np.nan
    monkeypatch.setattr(em_estimator, "WINDOW", 1)
    with pytest.warns(UserWarning, match="control_columns are missing"):
        assert_allclose(model.score_samples(table).sum(), model.filter(table).log_likelihood)


def peak_memory(call, *arguments):
    tracemalloc.start()
    try:
        call(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_memory_of_score_and_of_a_stream_does_not_grow(name, monkeypatch):
    monkeypatch.setattr(em_estimator, "WINDOW", 4000)
    monkeypatch.setattr(_scoring, "WINDOW", 2000)
    model, long = fit(ESTIMATORS[name](), X), gappy(waves(70_000, seed=1))
    model.score(long[:50])
    # Less than half a number for each further row.
    assert peak_memory(model.score, long) < peak_memory(model.score, long[:6000]) + 4 * 64_000

    stream, held = model.stream(), []
    stream.update(long[0])
    tracemalloc.start()
    for rows in (long[:100], long[100:1100]):
        for row in rows:
            stream.update(row)
        gc.collect()
        sys._clear_type_cache()  # it keeps a few thousand of the names that Numba looks up
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < held[0] + 4000


@pytest.mark.parametrize("name", ESTIMATORS)
def test_verbose_shows_bars_and_otherwise_nothing_is_printed(name, capsys):
    model = fit(ESTIMATORS[name](), X)
    model.transform(X)
    assert capsys.readouterr() == ("", "")
    fit(model.set_params(verbose=True), X)
    assert "%|" in capsys.readouterr().err
    model.transform(X)
    assert f"{type(model).__name__}:   0%|" in capsys.readouterr().err


def test_a_bar_counts_every_row(monkeypatch):
    import tqdm.auto

    bars = []

    class Bar(tqdm.auto.tqdm):
        def close(self):
            bars.append((self.desc, self.n, self.total))
            super().close()

    model = fit(ESTIMATORS["refined"](), X)
    monkeypatch.setattr(tqdm.auto, "tqdm", Bar)
    model.set_params(verbose=True).transform([X] * 10)
    assert ("AnalogHMMImputer", 3000, 3000) in bars
    assert all(done == total for _, done, total in bars)


@pytest.fixture
def keyboard():
    """A process started in the background ignores Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_the_caller_and_its_workers(n_jobs, keyboard, monkeypatch):
    forward, calls, raised, workers = _small.forward, itertools.count(), threading.Event(), set()

    def interrupted(*arguments):
        number = next(calls)
        workers.add(threading.current_thread())
        if number == 20:
            _thread.interrupt_main()
        if number >= 20:
            raised.wait(30)
            raised.set()  # so that a failure takes one wait, and not one for each call
        return forward(*arguments)

    monkeypatch.setattr(progress, "PACE", 100)
    monkeypatch.setattr(_small, "forward", interrupted)
    if n_jobs == 1:
        raised.set()
    model = DiscreteHMM(3, n_init=6, tol=0, n_jobs=n_jobs)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X)
    raised.set()
    for worker in workers - {threading.main_thread()}:
        worker.join(30)
    assert next(calls) <= 21 + n_jobs
    with pytest.raises(NotFittedError):
        model.predict(X)


class Terminal(io.StringIO):
    def isatty(self):
        return True

    @property
    def lines(self):
        return [line.strip() for line in self.getvalue().split("\r")]


def test_a_terminal_is_told_what_a_long_fit_is_doing(monkeypatch):
    fit(ESTIMATORS["refined"](), X)  # which compiles
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.delenv(status.QUIET, raising=False)
    monkeypatch.setattr(progress, "STATUS_DELAY", np.inf)
    fit(ESTIMATORS["linear"](), X)
    assert not terminal.getvalue()
    monkeypatch.setattr(progress, "STATUS_DELAY", 0)
    fit(ESTIMATORS["refined"](), X)
    fit(ESTIMATORS["hmm"](), X)
    assert "skstate: fitting the analog expert" in terminal.lines
    assert "skstate: EM, 2 of 4 iterations" in terminal.lines
    assert terminal.lines[-1] == ""
    written = terminal.getvalue()
    monkeypatch.setenv(status.QUIET, "1")
    fit(ESTIMATORS["hmm"](), X)
    assert terminal.getvalue() == written


def test_a_terminal_is_told_of_compilation(sandbox):
    before = (
        "import gc, io, sys\n"
        "class Terminal(io.StringIO): isatty = lambda self: True\n"
        "sys.stderr = Terminal()\n"
        "from skstate.caller import outer\n"
        "print(outer(0), 'compiling' in sys.stderr.getvalue(), gc.isenabled())"
    )
    assert [sandbox.run(before) for _ in range(2)] == ["1 True True", "1 False True"]
