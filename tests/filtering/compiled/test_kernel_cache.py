"""A kernel is compiled again when a module that it depends on changes, and only then."""

import importlib
import sys

import pytest

MODULES = {
    "__init__": '"""A project."""',
    "units": "GAIN = 2",
    "constants": "from .units import GAIN\nOFFSET = 10 * GAIN",
    "steps": (
        "from ofcal.filtering.compiled.jit import inlined\n"
        "@inlined\ndef doubled(x):\n    return 2 * x"
    ),
    "unrelated": "NAME = 1",
    "kernel": (
        "from ofcal.filtering.compiled.jit import compiled\n"
        "from . import steps\nfrom .constants import (\n    OFFSET,\n)\n"
        "@compiled\ndef kernel(x):\n    return steps.doubled(x) + OFFSET"
    ),
}


@pytest.fixture
def run_after_writing(tmp_path, monkeypatch):
    """Write modules, import the project afresh, and return kernel(1) and whether it was cached."""
    from ofcal.filtering.compiled import jit

    folder = tmp_path / "small_project"
    folder.mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.startswith(folder.name)]:
            del sys.modules[name]
        jit._imports.cache_clear()
        jit._checksum_of_imports.cache_clear()
        importlib.invalidate_caches()

    def run(**modules):
        for name, text in modules.items():
            (folder / f"{name}.py").write_text(text + "\n")
        forget()
        importlib.import_module("small_project.unrelated")
        kernel = importlib.import_module("small_project.kernel").kernel
        return kernel(1), bool(kernel.stats.cache_hits)

    yield run
    forget()


def test_the_cache_follows_the_imports(run_after_writing):
    assert run_after_writing(**MODULES) == (22, False)
    assert run_after_writing() == (22, True)
    assert run_after_writing(unrelated="NAME = 22") == (22, True)
    assert run_after_writing(units="GAIN = 30") == (302, False)
    assert run_after_writing(steps=MODULES["steps"].replace("2 * x", "20 * x")) == (320, False)
