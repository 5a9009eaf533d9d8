"""The layers of docs/develop/architecture.md hold, and no modules import each other in a circle."""

import ast
import tomllib
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
#: What the modules of each package must not import. All lines that match a module hold for it.
FORBIDDEN = {
    "schemas": ("filtering", "transforms", "pipeline", "report", "apache_beam"),
    "filtering": ("schemas", "transforms", "pipeline", "report", "apache_beam", "pyarrow"),
    "transforms": ("pipeline", "report"),
    "transforms.procedures": ("apache_beam", "transforms.bundle"),
    "transforms.bundle": ("apache_beam",),
    "report": ("pipeline", "apache_beam"),
    "pipeline.jobs": ("pipeline.jobs", "pipeline.cli"),
}
TOPS = ("schemas", "filtering", "transforms", "pipeline", "report")
MOST_MODULES = 16


def imports(root):
    """Map each module to what it imports anywhere, inside functions and for types too."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for top in TOPS
        for path in (root / top).rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        package, found = path.relative_to(root).parts[:-1], set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parent = package[: len(package) + 1 - node.level] if node.level else ()
                base = ".".join([*parent, *filter(None, [node.module])])
                inner = (f"{base}.{alias.name}" for alias in node.names)
                found |= {name if name in paths else base for name in inner}
        graph[module] = {name.removeprefix("ofcal.") for name in found} - {module}
    return graph


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


def breaches(graph):
    return sorted(
        (module, name)
        for package, forbidden in FORBIDDEN.items()
        for module, names in graph.items()
        for name in names
        if within(module, package) and any(within(name, other) for other in forbidden)
    )


def test_imports_keep_to_the_layers():
    assert breaches(imports(ROOT)) == []


def test_there_is_no_import_circle():
    graph = imports(ROOT)
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_check_finds_a_breach_and_a_circle(tmp_path):
    sources = {
        "filtering/a.py": "def f():\n    from ..pipeline import b",
        "pipeline/b.py": "from ..filtering.a import f",
    }
    for name, text in sources.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    graph = imports(tmp_path)
    assert breaches(graph) == [("filtering.a", "pipeline.b")]
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()


def test_every_folder_is_small_and_is_installed():
    modules = (path for top in TOPS for path in (ROOT / top).rglob("*.py"))
    sizes = Counter(".".join(path.relative_to(ROOT).parts[:-1]) for path in modules)
    assert {folder: n for folder, n in sizes.items() if n > MOST_MODULES} == {}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert set(project["tool"]["setuptools"]["packages"]) == {f"ofcal.{name}" for name in sizes}
