"""The cache of machine code, with small kernels in processes of their own."""

import os
import subprocess
import sys

import pytest

from tests.setups import ROOT

SOURCES = {
    "sizes.py": "FACTOR = 2\n",
    "inner_kernels.py": """
from ofdmsim.numerics.compiled import compiled
from little.sizes import FACTOR

@compiled
def scale(x):
    return FACTOR * x
""",
    "outer_kernels.py": """
from ofdmsim.numerics.compiled import compiled
from little.inner_kernels import scale

@compiled
def answer(x):
    return scale(x) + 1
""",
}
PROGRAM = """
import resource, sys
if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
from little.outer_kernels import answer
print(answer(10), "loaded" if answer.stats.cache_hits else "compiled")
"""


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "little").mkdir()
    for name, source in SOURCES.items():
        (folder / name).write_text(source)
    return folder


def call(package, *arguments, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "PYTHONPATH": str(ROOT)} | variables
    line = [sys.executable, "-B", "-c", PROGRAM, *arguments]
    done = subprocess.run(line, env=environment, cwd=package.parent, text=True, capture_output=True)
    assert not done.returncode, done.stderr
    return done.stdout.strip()


def test_a_kernel_is_compiled_once_and_again_when_what_it_uses_changes(package):
    assert [call(package), call(package)] == ["21 compiled", "21 loaded"]
    (package / "inner_kernels.py").write_text(SOURCES["inner_kernels.py"].replace("* x", "* -x"))
    assert call(package) == "-19 compiled"
    (package / "sizes.py").write_text("FACTOR = 3\n")
    assert call(package) == "-29 compiled"


def test_a_full_disk_and_files_left_empty_only_cost_time(package):
    assert [call(package, "full"), call(package)] == ["21 compiled"] * 2
    for file in package.rglob("*.nb[ic]"):
        file.write_bytes(b"")
    assert [call(package), call(package)] == ["21 compiled", "21 loaded"]


def test_it_runs_where_no_folder_can_be_written(package):
    """A file stands in each folder's way, as permissions would not stop root."""
    (blocked := package / "__pycache__").touch()
    assert call(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "21 compiled"
    assert not list(package.parent.rglob("*.nbi"))
