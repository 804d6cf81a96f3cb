"""The compiled loops are never stale, and no failure of numba stops the work."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import pytest

import xsbss
from tests.helpers import cube, tiny_chunks
from tests.reference import assert_close, assert_same_model
from xsbss._engine import backend, compiled
from xsbss._engine.compiled import lines, products
from xsbss._engine.compiled.simd import WIDTH


def python(code, *arguments, cwd, **environment):
    line, env = [sys.executable, "-c", code, *arguments], os.environ | environment
    done = subprocess.run(line, env=env, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


FIT = """
import sys
from numba.core.codegen import JITCPUCodegen
if sys.argv[1] == "8":  # The vectors are as wide as for AVX-512, on any machine.
    own = JITCPUCodegen.magic_tuple
    JITCPUCodegen.magic_tuple = lambda self: (*own(self)[:2], "+avx512f")
from xsbss._engine.compiled import addresses, simd
from tests.helpers import on, tiny_chunks
from tests.reference import assert_same_model
from xsbss._engine.backend import compiled_loops
ds = on({"time": 9, "y": 7, "x": 37})
with tiny_chunks(tile=2**21, piece=2**17, compiled=True):
    model = ds.sbss.fit()
assert_same_model(model, ds.sbss.fit())
print(simd.WIDTH, compiled_loops() and len(addresses.read.signatures) > 0)
"""

# All the other tests compile for this machine's own width.
OTHER_WIDTH = {4: 8, 8: 4}[WIDTH]


@pytest.mark.parametrize(
    ("width", "environment", "printed"),
    [
        (OTHER_WIDTH, {}, f"{OTHER_WIDTH} True"),
        (4, {"NUMBA_DISABLE_JIT": "1"}, "4 None"),
    ],
    ids=["the other width", "no compiler"],
)
def test_each_width_and_no_compiler(
    width, environment, printed, tmp_path, pytestconfig
):
    environment |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(FIT, str(width), cwd=pytestconfig.rootpath, **environment) == printed


#: A loop with a helper in another file, which is far quicker to compile than the real ones.
LOOP = """
from xsbss._engine.compiled.helper import helper
from xsbss._engine.compiled.jit import loop
@loop
def answer():
    return helper()
"""
HELPER = """
from xsbss._engine.compiled.jit import inline
@inline
def helper():
    return {}
"""


def test_a_stale_damaged_or_unwritable_cache_does_no_harm(tmp_path):
    ignore, cache = shutil.ignore_patterns("*.nb?"), tmp_path / "cache"
    shutil.copytree(Path(xsbss.__file__).parent, tmp_path / "xsbss", ignore=ignore)
    folder = tmp_path / "xsbss" / "_engine" / "compiled"
    (folder / "answer.py").write_text(LOOP)

    def answer(value, first=""):
        (folder / "helper.py").write_text(HELPER.format(value))
        code = f"{first}\nfrom xsbss._engine.compiled.answer import *\nprint(answer())"
        return int(python(code, cwd=tmp_path, NUMBA_CACHE_DIR=str(cache)))

    assert answer(1) == 1
    assert list(cache.rglob("*.nbc"))
    assert answer(22) == 22
    for path in cache.rglob("*.nbi"):
        path.write_bytes(path.read_bytes()[:50])
    assert answer(22) == 22
    if os.name == "posix":
        full = "from resource import *; setrlimit(RLIMIT_FSIZE, (0, 0))"
        assert answer(333, full) == 333


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (compiled, "moments"),
        (compiled, "fill_tile"),
        (products, "_products"),
        (lines, "_linear_map"),
    ],
)
def test_a_loop_that_fails_to_compile_warns_once_and_numpy_serves(
    module, name, monkeypatch
):
    calls = []

    def fail(*_):
        calls.append(name)
        raise AttributeError("module 'cgutils' has no attribute 'pointer'\nand more")

    def work():
        model = ds.sbss.fit(anomalies="month", weights="area")
        return model, model.latent

    ds = cube()
    expected, latent = work()
    monkeypatch.setattr(backend, "_failures", [])
    monkeypatch.setattr(module, name, fail)
    with (
        tiny_chunks(tile=2**14, piece=2**12, compiled=True),
        dask.config.set(scheduler="synchronous"),
        pytest.warns(UserWarning, match=r"'pointer'\)\. NumPy takes") as caught,
    ):
        found = work()
    assert len(caught) == len(calls) == 1
    assert_same_model(found[0], expected)
    assert_close(found[1], latent, 1e-9)


def test_loops_that_fail_to_import_warn_and_numpy_serves(pytestconfig):
    code = """
import numba.core.registry, warnings
del numba.core.registry.cpu_target
from xsbss._engine.backend import compiled_loops
with warnings.catch_warnings(record=True) as caught:
    print(compiled_loops(), compiled_loops(), len(caught), caught[0].message)
"""
    printed = python(code, cwd=pytestconfig.rootpath)
    assert printed.startswith("None None 1 numba could not compile")
