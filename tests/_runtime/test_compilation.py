"""How kernels are compiled, and what happens when a private interface of Numba has changed.

Numba needs most of those interfaces itself. So a test renames one, or hides it while skstate is
imported, which is when skstate looks for it.
"""

import numpy as np
import pytest

from skstate._runtime.compilation import inplace_kernel, kernel

from .sandbox import PACKAGE, Sandbox, finish, start_python


def test_importing_compiles_and_loads_nothing_and_every_kernel_frees_the_gil():
    code = """
import gc, sys, numba, skstate
from skstate._runtime import compilation
from skstate._runtime.kernel_cache import KernelCache

kernels = [
    each for each in gc.get_objects()
    if isinstance(each, numba.core.dispatcher.Dispatcher)
    and each.py_func.__module__.startswith("skstate") and each is not compilation._PROBE
]
assert len(kernels) > 50
assert not any(each.signatures for each in kernels)
assert all(each.targetoptions["nogil"] for each in kernels)
assert not {"matplotlib", "polars", "dask", "tqdm"} & set(sys.modules)

# A fallback costs speed in silence, so the Numba that we test with must need none.
assert all(isinstance(each._cache, KernelCache) for each in kernels)
assert compilation.CAN_EMIT_LLVM and compilation._CAN_IGNORE_LITERALS
assert len(compilation._SUPPORTED_OPTIONS) == 3
"""
    finish(start_python(code, PACKAGE.parent))


def classify(values):
    n_missing = 0
    n_minus_infinite = 0
    total = 0.0
    for value in values:
        if np.isnan(value):
            n_missing += 1
        if value == -np.inf:
            n_minus_infinite += 1
        total += value * 0.0
    return n_missing, n_minus_infinite, total


@pytest.mark.parametrize("decorator", [kernel, inplace_kernel])
def test_fast_math_keeps_nan_and_infinity(decorator):
    compiled = decorator(classify)
    assert compiled(np.tile([1, np.nan, -np.inf, np.inf], 50))[:2] == (50, 50)
    assert np.isnan(compiled(np.tile([1, np.inf], 50))[2])


def without_option(name):
    return (
        "from numba.core.cpu import CPUTargetOptions\n"
        f"delattr(next(cls for cls in CPUTargetOptions.__mro__ if {name!r} in vars(cls)), {name!r})"
    )


def hidden_during_import(module, cls, member):
    """The code to run before skstate's import, and after it."""
    before = f"from {module} import {cls} as cls; member = cls.{member}; del cls.{member}"
    return before, f"cls.{member} = member"


NEW_CALL_TEMPLATE = """
from numba.core import dispatcher, types
old = dispatcher.Dispatcher.get_call_template
dispatcher.Dispatcher.get_call_template = lambda self, context, args, kws: old(self, args, kws)
types.Dispatcher.get_call_type = lambda self, context, args, kws: resolve(
    self, context, *self.dispatcher.get_call_template(context, args, kws))
def resolve(self, context, template, pysig, args, kws):
    return template(context).apply(args, kws).replace(pysig=pysig)
"""
NEW_CACHE_METHOD = """
from numba.core import caching, dispatcher
caching.NullCache.prepare = lambda self: None
compile = dispatcher.Dispatcher.compile
dispatcher.Dispatcher.compile = lambda self, sig: self._cache.prepare() or compile(self, sig)
"""
RENAMED_CACHE_HOOK = """
from numba.core.dispatcher import Dispatcher
init = Dispatcher.__init__
def renamed(self, *arguments, **keywords):
    init(self, *arguments, **keywords)
    self._store = vars(self).pop("_cache")
Dispatcher.__init__ = renamed
compile = Dispatcher.compile
def compile_with_store(self, sig):
    self._cache = self._store
    return compile(self, sig)
Dispatcher.compile = compile_with_store
"""
NO_PRIVATE_IMPORTS = """
import builtins
real_import = builtins.__import__
def public_import(name, globals=None, locals=None, fromlist=(), level=0):
    if fromlist and name.startswith("numba.core") and globals["__name__"].startswith("skstate"):
        raise ImportError(name)
    return real_import(name, globals, locals, fromlist, level)
builtins.__import__ = public_import
"""
NO_SERIALISATION = "from numba.core.compiler import CompileResult; del CompileResult.{}"

#: For each change: the code before and after skstate's import, and whether kernels are still saved.
CHANGES = {
    "no _nrt": (without_option("_nrt"), "", True),
    "no no_cfunc_wrapper": (without_option("no_cfunc_wrapper"), "", True),
    "no forceinline": (without_option("forceinline"), "", True),
    "no get_call_template": (
        *hidden_during_import("numba.core.dispatcher", "_DispatcherBase", "get_call_template"),
        True,
    ),
    "another get_call_template": (NEW_CALL_TEMPLATE, "", True),
    "no cache hook": (RENAMED_CACHE_HOOK, "", False),
    "another cache hook": (NEW_CACHE_METHOD, "", False),
    "no _reduce": (NO_SERIALISATION.format("_reduce"), "", False),
    "no _rebuild": (NO_SERIALISATION.format("_rebuild"), "", False),
    "no numba.core": (NO_PRIVATE_IMPORTS, "", False),
}


@pytest.mark.parametrize("change", CHANGES)
def test_kernels_do_without_a_private_interface(sandbox, change):
    before, after, still_caches = CHANGES[change]
    assert sandbox.call_outer(before, after) == "1 compiled"
    if still_caches:
        assert sandbox.entries()
    else:
        assert not list(sandbox.folder.rglob("*.nbi"))
        sandbox.edit("callee.py", "+ 1", "+ 2")
        assert sandbox.call_outer(before, after) == "2 compiled"


LANES = """
import numpy as np
from ._runtime.compilation import inplace_kernel
from ._runtime.simd import load, multiply_add, store, zeros

@inplace_kernel
def double(matrix, row, column):
    store(matrix, 0, 0, multiply_add(zeros(), 2.0, load(matrix, row, column)))

def check():
    matrix = np.arange(16.0).reshape(2, 8)
    double(matrix, 0, 8)
    assert matrix[0].tolist() == list(range(16, 32, 2))
    for row, column in [(1, 1), (0, -1)]:
        try:
            double(matrix, row, column)
        except IndexError:
            print("refused")
"""


@pytest.mark.parametrize("setting", ["NUMBA_BOUNDSCHECK", "NUMBA_DISABLE_JIT"])
def test_lanes_are_checked_against_the_bounds_without_private_imports(sandbox, setting):
    sandbox.write("lanes.py", LANES)
    code = NO_PRIVATE_IMPORTS + "from skstate.lanes import check; check()"
    assert sandbox.run(code, **{setting: 1}).split() == ["refused"] * 2


def test_the_python_versions_of_intrinsics_are_compiled_if_llvm_cannot_be_emitted(tmp_path):
    before, after = hidden_during_import("numba.core.base", "BaseContext", "make_array")
    code = f"""
{before}
import numba, numpy as np
from skstate._runtime import simd
from skstate.chain import viterbi
{after}
assert numba.extending.is_jitted(simd.load)
cycle = np.roll(np.eye(3), 1, axis=1)
assert viterbi([1, 0, 0], cycle, np.zeros((4, 3))).tolist() == [0, 1, 2, 0]
left, right = np.random.default_rng(0).normal(size=(2, 8, 8))
out = np.zeros((8, 8))
simd.multiply(out, (left, 0, 0), (right, 0, 0), (8, 8, 8), False)
np.testing.assert_allclose(out, left.T @ right)
"""
    Sandbox(tmp_path, whole=True).run(code)
