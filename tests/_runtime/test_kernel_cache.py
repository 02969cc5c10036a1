"""The cache never gives old code, never raises, and removes only its own stale files."""

import os
import sys

import pytest

from .sandbox import Sandbox, finish

#: Tell the test that this point has been reached, and wait for it to go on.
PAUSE = "print('paused', flush=True); import sys; sys.stdin.read()"


def wait_for_pause(process):
    assert process.stdout.readline() == "paused\n"


def test_a_changed_callee_is_compiled_again_and_the_stale_key_removed(sandbox):
    assert sandbox.call_outer() == "1 compiled"
    assert sandbox.call_outer() == "1 loaded"
    [stale] = sandbox.cache_folders()
    (stale / "outer-0.0.partial").touch()  # from a process that was killed
    sandbox.edit("callee.py", "+ 1", "+ 2")
    assert sandbox.call_outer() == "2 compiled"
    [current] = sandbox.cache_folders()
    assert current != stale
    assert current.parent == sandbox.package / "__pycache__"


def test_a_record_type_may_be_renamed(sandbox):
    code = "from skstate import callee, caller; print(caller.first(callee.{}(3, 0.5)))"
    assert sandbox.run(code.format("Pair")) == "3"
    sandbox.edit("callee.py", "Pair", "Couple")
    assert sandbox.run(code.format("Couple")) == "3"


def test_a_process_that_outlives_an_upgrade_neither_writes_nor_evicts(sandbox):
    old = sandbox.start(f"from skstate.caller import outer\n{PAUSE}\nprint(outer(0), outer(0.0))")
    wait_for_pause(old)
    sandbox.edit("callee.py", "+ 1", "+ 2")
    assert sandbox.call_outer() == "2 compiled"
    entries = sandbox.entries()
    assert finish(old) == "1 1.0"
    assert sandbox.entries() == entries
    assert sandbox.call_outer() == "2 loaded"


def test_a_module_that_is_edited_and_reloaded_bypasses_the_cache(sandbox):
    assert sandbox.call_outer() == "1 compiled"
    reload = (
        "import importlib, pathlib; from skstate import callee, caller\n"
        "path = pathlib.Path(callee.__file__); source = path.read_text()\n"
        "path.write_text(source.replace('+ 1', '+ 2'))\n"
        "importlib.reload(callee); outer = importlib.reload(caller).outer\n"
        "path.write_text(source)"
    )
    assert sandbox.call_outer(after=reload) == "2 compiled"
    assert sandbox.call_outer() == "1 loaded"


def test_a_kernel_from_outside_the_package_is_not_cached(sandbox):
    (sandbox.folder / "other.py").write_text(
        "from skstate._runtime.compilation import kernel\n@kernel\ndef one():\n    return 1"
    )
    assert sandbox.run("import other; print(other.one())") == "1"
    assert not sandbox.entries()


def test_a_new_version_of_any_tool_changes_the_key(sandbox):
    code = (
        "import importlib, sys, llvmlite, numba, numpy\n"
        "from skstate._runtime import cache_folder\n"
        "folders = {cache_folder.find_folder()}\n"
        "for tool in (sys, llvmlite, numba, numpy):\n"
        "    setattr(tool, 'version' if tool is sys else '__version__', '99')\n"
        "    folders.add(importlib.reload(cache_folder).find_folder())\n"
        "print(len(folders))"
    )
    assert sandbox.run(code) == "5"
    assert len(sandbox.cache_folders()) == 1


def test_settings_processors_and_pythons_have_their_own_entries_and_evict_none(sandbox):
    variants = [
        {"NUMBA_BOUNDSCHECK": 1},
        {"NUMBA_CPU_NAME": "generic"},
        {"before": "import numba, sys; sys.version += '+'; sys.prefix += '/other'"},
    ]
    assert sandbox.call_outer() == "1 compiled"
    for variant in variants:
        assert sandbox.call_outer(**variant) == "1 compiled"
    assert len(sandbox.entries()) == 2 * (1 + len(variants))
    assert sandbox.call_outer() == "1 loaded"


def test_two_installations_share_a_chosen_folder(tmp_path):
    first = Sandbox(tmp_path / "first")
    second = Sandbox(tmp_path / "second")
    second.edit("callee.py", "+ 1", "+ 2")
    chosen = {"NUMBA_CACHE_DIR": tmp_path / "chosen"}
    assert first.call_outer(**chosen) == "1 compiled"
    assert second.call_outer(**chosen) == "2 compiled"
    assert first.call_outer(**chosen) == "1 loaded"
    assert not first.entries() + second.entries()


def test_the_files_of_numbas_own_cache_go_and_nothing_else(sandbox):
    """Numba itself writes the files, so that their names and places are the real ones."""
    old_kernel = "import numba\n@numba.njit(cache=True)\ndef one():\n    return 1"
    for name in ("analog", "autoregression"):
        (sandbox.package / name).mkdir()
        sandbox.write(f"{name}/old.py", old_kernel)
    sandbox.write("old.py", old_kernel)
    (sandbox.folder / "other.py").write_text(old_kernel)
    chosen = sandbox.folder / "chosen"
    sandbox.run(
        "import importlib, numba\n"
        f"for numba.config.CACHE_DIR in ('', {str(chosen)!r}):\n"
        "    for name in ('other', 'skstate.old', 'skstate.analog.old',\n"
        "                 'skstate.autoregression.old'):\n"
        "        importlib.reload(importlib.import_module(name)).one()"
    )
    assert len(list(sandbox.folder.rglob("*.nb[ic]"))) == 16
    for module in list(sandbox.package.rglob("old.py")):
        module.unlink()
    sandbox.call_outer(NUMBA_CACHE_DIR=chosen)

    left = [path.name.partition(".")[0] for path in sandbox.folder.rglob("*.nb[ic]")]
    assert left == ["other"] * 4
    assert len(list(chosen.iterdir())) == 2  # the other module's folder, and ours
    assert not (sandbox.package / "analog").exists()
    assert not (sandbox.package / "autoregression").exists()


def test_files_that_are_not_ours_stay(sandbox):
    sandbox.call_outer()
    [stale] = sandbox.cache_folders()
    elsewhere = sandbox.folder / "elsewhere"
    foreign = [
        stale / "notes.txt",
        stale.with_name(stale.name + "-copy") / "outer.kernel",
        sandbox.package / "analog" / "notes.txt",
        elsewhere / "outer.kernel",
    ]
    for path in foreign:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    stale.with_name(stale.name[:-16] + "0" * 16).symlink_to(elsewhere)
    sandbox.edit("callee.py", "+ 1", "+ 2")
    assert sandbox.call_outer() == "2 compiled"
    assert all(path.exists() for path in foreign)
    assert os.listdir(stale) == ["notes.txt"]


def test_a_damaged_entry_is_compiled_again_and_replaced(sandbox):
    sandbox.call_outer()
    inner, outer = sandbox.entries()
    inner.write_bytes(inner.read_bytes()[:100])
    content = bytearray(outer.read_bytes())
    content[content.index(b"skstate") + 1000] ^= 1
    outer.write_bytes(content)
    assert sandbox.call_outer() == "1 compiled"
    assert sandbox.call_outer() == "1 loaded"
    outer.write_bytes(inner.read_bytes())
    assert sandbox.call_outer() == "1 compiled"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_means_compiling_in_memory(sandbox):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    assert sandbox.call_outer(after=full) == "1 compiled"
    [folder] = sandbox.cache_folders()
    assert not list(folder.iterdir())


@pytest.mark.parametrize("blocked", [False, True])
def test_the_folder_may_be_removed_while_in_use(sandbox, blocked):
    remove = "import shutil; outer(0.0); folder = outer.stats.cache_path; shutil.rmtree(folder)"
    if blocked:
        remove += "; open(folder, 'w').close()"
    assert sandbox.call_outer(after=remove) == "1 compiled"
    assert len(sandbox.entries()) == (0 if blocked else 2)


def test_a_read_only_install_caches_for_the_user_and_workers_or_else_just_compiles(sandbox):
    """A file stands where each cache folder would go, which stops even root."""
    wall = sandbox.package / "__pycache__"
    wall.touch()
    sandbox.write(
        "work.py",
        "from .caller import outer\n"
        "def work():\n"
        "    return outer(0), len(outer.stats.cache_hits), len(outer.stats.cache_misses)",
    )
    sandbox.run(
        "from joblib import Parallel, delayed; from skstate.work import work\n"
        "assert work() == (1, 0, 1)\n"
        "assert Parallel(2)([delayed(work)()]) == [(1, 1, 0)]"
    )
    [folder] = sandbox.cache_folders()
    assert folder.is_relative_to(sandbox.home)
    assert sandbox.call_outer(HOME=wall, XDG_CACHE_HOME=wall, LOCALAPPDATA=wall) == "1 compiled"


def test_importing_makes_no_folder(sandbox):
    sandbox.run("import skstate.caller")
    assert not sandbox.cache_folders()


CLOSURES = """
import numba
from ._runtime.compilation import kernel

def make_helper(constant):
    def helper(depth):
        return constant if depth < 2 else helper(depth - 1) + helper(depth - 2)
    helper = numba.njit(helper)
    return helper

add_ones = make_helper(1)
add_tens = make_helper(10)

@kernel
def ones(depth):
    return add_ones(depth)

@kernel
def tens(depth):
    return add_tens(depth)
"""


def test_helpers_of_one_name_from_two_processes_do_not_clash(sandbox):
    """The helpers are recursive so that they stay symbols, and are not inlined.

    Symbols also spell out a set of compiler flags, whose order the hash seed decides.
    """
    sandbox.write("closures.py", CLOSURES)
    code = "from skstate.closures import ones, tens\n"
    assert sandbox.run(code + "print(ones(5))", PYTHONHASHSEED=0) == "8"
    assert sandbox.run(code + "print(tens(5))", PYTHONHASHSEED=0) == "80"
    both = code + "print(ones(5), tens(5), len(ones.stats.cache_hits), len(tens.stats.cache_hits))"
    assert sandbox.run(both) == "8 80 1 1"


VITERBI = """
import numpy as np
from skstate.chain import viterbi
from skstate.chain._viterbi import decode_small as small_viterbi

def check(n_states):
    cycle = np.roll(np.eye(n_states), 1, axis=1)
    path = viterbi(np.eye(n_states)[0], cycle, np.zeros((9, n_states)))
    assert path.tolist() == [step % n_states for step in range(9)]
"""
#: Hold back a process's first file, so that all have looked at the cache before any changes it.
PAUSE_BEFORE_WRITING = """
import sys

def pause(event, arguments, paused=[]):
    if event == "os.rename" and not paused:
        paused.append(True)
        print("paused", flush=True)
        sys.stdin.read()

sys.addaudithook(pause)
"""


def test_processes_compile_different_state_counts_at_once(tmp_path):
    sandbox = Sandbox(tmp_path, whole=True)
    processes = [
        sandbox.start(f"{VITERBI}{PAUSE_BEFORE_WRITING}check({n_states})")
        for n_states in (2, 3, 3, 4)
    ]
    for process in processes:
        wait_for_pause(process)
    for process in processes:
        process.stdin.close()
        process.stdin = None
    for process in processes:
        finish(process)
    load_all = (
        "for n_states in (4, 2, 3): check(n_states)\n"
        "print(len(small_viterbi.stats.cache_hits), len(small_viterbi.stats.cache_misses))"
    )
    assert sandbox.run(VITERBI + load_all) == "3 0"
    assert not list(tmp_path.rglob("*.partial"))
