import gc
import os

import pytest

# Small matrices gain nothing from threads, and the tests run in several processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    """Numba's compiler makes millions of objects, and sweeping them took a seventh of the time."""
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True)
def seed_the_global_generator():
    """``random_state=None`` draws from it, and a test must not pass or fail by chance."""
    import numpy as np  # only once the threads are set

    np.random.seed(0)  # noqa: NPY002
