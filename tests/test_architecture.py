"""Imports run one way, and the lower layers keep to their jobs."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import crfdask

PACKAGE = Path(crfdask.__file__).parent
LAYERS = [
    {"napari_plugin"},
    {"__init__", "__main__", "cli"},
    {"api", "demo"},
    {"arrays", "reports"},
    {"jobs"},
    {"tiling"},
    {"formats"},
    {"solver"},
    {"kernels"},
    {"grid", "options", "stored"},
    {"errors", "file_locks", "_version"},
]
FILE_LIBRARIES = {"zarr", "tifffile", "rasterio", "imagecodecs", "PIL", "fsspec"}
FORBIDDEN = {
    "tiling": {"crfdask.formats", *FILE_LIBRARIES},
    "formats": {"crfdask.solver", "crfdask.kernels"},
    "solver": {"dask", "distributed", *FILE_LIBRARIES},
    "kernels": {"dask", "distributed", *FILE_LIBRARIES},
    "jobs": {"crfdask.kernels"},
}


def depth(part):
    return next(index for index, layer in enumerate(LAYERS) if part in layer)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would hide from this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", sorted(set().union(*LAYERS)))
def test_imports_run_downwards(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for name in imports(path):
            assert not any(f"{name}.".startswith(f"{no}.") for no in FORBIDDEN.get(part, ())), path
            if name.startswith("crfdask."):
                assert depth(name.split(".")[1]) >= depth(part), f"{path} imports {name}"


def test_only_the_plugin_knows_qt_and_it_knows_only_the_public_names():
    for path in PACKAGE.rglob("*.py"):
        names = set(imports(path))
        if "napari_plugin" not in path.parts:
            assert not any(re.match("napari|qtpy|PySide|PyQt", name) for name in names), path
            continue
        assert not any(re.match(r"crfdask\.(?!napari_plugin)", name) for name in names), path
        used = re.findall(r"\bcrfdask\.(\w+)", path.read_text(encoding="utf-8"))
        assert set(used) <= {*crfdask.__all__, "napari_plugin"}, path


def test_every_module_has_a_layer():
    parts = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert parts == set().union(*LAYERS)


def test_no_modules_import_each_other():
    def name(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)

    paths = {name(path).removesuffix(".__init__"): path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {one if one in paths else one.rpartition(".")[0] for one in imports(path)}
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(paths)


def test_each_class_name_has_one_meaning():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert sorted(names) == sorted(set(names))
