"""The rules of the architecture that docs/contributing.md states."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import skstate

ROOT = Path(skstate.__file__).parent
ORDER = (
    "_typing _runtime _sequences _stats _saving _core chain hmm jump kalman _autoregression "
    "_analog impute _classifier preprocessing model_selection datasets plotting"
)
RANK = {name: rank for rank, name in enumerate(ORDER.split())}
MODULES = [path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]


def package_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def imported_by(path):
    parent = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), parent)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_up_the_list():
    for path in MODULES:
        ours = [name.split(".")[1] for name in imported_by(path) if name.startswith("skstate.")]
        assert all(RANK[name] <= RANK[package_of(path)] for name in ours), path


def test_the_imputers_modules_have_no_import_circle_and_leave_the_frozen_ones_alone():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in (ROOT / "impute").rglob("*.py")
    }
    del paths["skstate.impute"]
    graph = {}
    for module, path in paths.items():
        names = {name if name in paths else name.rpartition(".")[0] for name in imported_by(path)}
        graph[module] = names & set(paths)
        assert "_compat" in module or not any("_compat" in name for name in graph[module]), path
    TopologicalSorter(graph).prepare()


def test_a_package_is_public_with_private_modules_or_private_as_a_whole():
    for path in MODULES:
        *folders, name = path.relative_to(ROOT).parts
        if folders and name != "__init__.py":
            assert sum(part.startswith("_") for part in [*folders, name]) == 1, path


def test_only_the_data_layer_imports_a_frame_library():
    for path in MODULES:
        libraries = {name.partition(".")[0] for name in imported_by(path)}
        assert package_of(path) == "_sequences" or not libraries & {"pandas", "polars", "narwhals"}


def public_callables():
    public = ["chain", "hmm", "jump", "kalman", "model_selection", "preprocessing", "datasets"]
    for module in [skstate, *(import_module(f"skstate.{name}") for name in [*public, "plotting"])]:
        for name in set(module.__all__) - {"Emission", "Stream"}:  # one is subclassed, one returned
            value = getattr(module, name)
            methods = inspect.getmembers(value, callable) if inspect.isclass(value) else []
            for each in [value, *(method for own, method in methods if not own.startswith("_"))]:
                if callable(each) and getattr(each, "__module__", "").startswith("skstate"):
                    yield each


def test_help_describes_every_parameter_in_place():
    for each in public_callables():
        entries = re.findall(r"^[*\w, ]+(?= :|$)", inspect.getdoc(each), re.MULTILINE)
        described = {name.strip("* ") for entry in entries for name in entry.split(",")}
        assert set(inspect.signature(each).parameters) - {"self"} <= described, each
