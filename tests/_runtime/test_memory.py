import ctypes
import struct
import sys
from types import SimpleNamespace

import pytest

from skstate._runtime import memory

NO_LIMIT = "9223372036854771712"


@pytest.mark.parametrize(
    "groups, files",
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/a/b", {"a/memory.max": "5000", "a/b/memory.max": "max"}),
        ("0::/a/b", {"a/memory.max": "9000", "a/b/memory.max": "5000", "c/memory.max": "1"}),
        (
            "3:cpu:/c\n2:memory:/a",
            {"memory/a/memory.limit_in_bytes": "5000", "memory/memory.limit_in_bytes": NO_LIMIT},
        ),
        ("2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_least_limit_of_the_control_groups_holds(groups, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory._installed_memory(tmp_path) == 5000


def test_windows_is_asked_for_its_memory(monkeypatch, tmp_path):
    def status_of(buffer):
        assert struct.unpack_from("<I", buffer)[0] == ctypes.sizeof(buffer) == 64
        struct.pack_into("<IIQQ", buffer, 0, 64, 50, 2**33, 2**32)
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status_of))
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", windll, raising=False)
        patch.setattr(sys, "platform", "win32")
        assert memory._installed_memory(tmp_path) == 2**33
