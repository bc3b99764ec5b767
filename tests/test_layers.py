"""The import rules of docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

import pytest

from sojourn.models import NAMES

ROOT = Path(__file__).parents[1]
OURS = {
    "schemas": set(),
    "kernels": set(),
    "store": {"schemas"},
    "report": {"schemas"},
    "ingest": {"schemas", "store"},
    "statistics": {"schemas"},
    "modelling": {"schemas", "report", "statistics"},
    "inference": {"statistics", "modelling"},
    "engine": {"schemas", "store", "statistics", "modelling"},
    "models": {"schemas", "kernels", "report", "statistics", "modelling"},
}
SKELETON = {
    *("model", "inputs", "draft", "encoding", "data", "fit", "estimation", "estimates"),
    *("fitted", "predict", "evaluate", "warnings", "report", "simulate"),
}
CLUSTERS = {"dask", "distributed", "pyspark"}
BARRED = {
    "schemas": CLUSTERS,
    "kernels": CLUSTERS | {"pandas"},
    "store": CLUSTERS,
    "report": CLUSTERS,
    "ingest": {"dask", "distributed"},
    "statistics": CLUSTERS,
    "modelling": CLUSTERS,
    "inference": CLUSTERS,
    "engine": {"pyspark"},
    "models": CLUSTERS | {"pathlib", "upath", "fsspec"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def is_allowed(layer, family, name):
    if name[0] != "sojourn":
        return name[0] not in BARRED[layer]
    if name[1] in ("models", "kernels") and family and list(ROOT.glob(f"*/sojourn/{name[1]}/{name[2]}/")):
        return name[2] == family and name[1] in {layer, *OURS[layer]}
    return name[1] in {layer, *OURS[layer]}


@pytest.mark.parametrize("layer", OURS)
def test_a_layer_imports_only_what_it_may(layer):
    (folder,) = ROOT.glob(f"*/sojourn/{layer}")
    files = {path: path.relative_to(folder).parts for path in folder.rglob("*.py")}
    assert files
    wrong = [
        f"{path.relative_to(ROOT)} imports {'.'.join(name)}"
        for path, parts in files.items()
        for name in imports(path)
        if not is_allowed(layer, parts[0] if len(parts) > 1 else None, name)
    ]
    assert wrong == []


@pytest.mark.parametrize("model", NAMES)
def test_a_model_has_the_skeleton_and_nothing_else(model):
    folder = ROOT / "platform/sojourn/models" / model
    parts = {path.relative_to(folder).parts[0].removesuffix(".py") for path in folder.rglob("*.py")}
    assert parts - {"__init__"} == SKELETON
    assert (folder / "estimation/likelihood.py").exists()


def test_no_modules_import_each_other():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts[1:]): path
        for root in ("platform", "kernels", "schemas", "jobs")
        for path in (ROOT / root).rglob("*.py")
    }
    graph = {
        module: {".".join(name[:end]) for name in imports(path) for end in (-1, None)} & modules.keys()
        for module, path in modules.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a cycle
    assert order.index("sojourn.jobs.batch") < order.index("sojourn.jobs.runs")


def test_tests_import_no_benchmark():
    assert [path for path in (ROOT / "tests").rglob("*.py") for name in imports(path) if name[0] == "benchmarks"] == []
