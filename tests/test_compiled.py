"""The cache of machine code, with a small kernel in processes of its own."""

import os
import subprocess
import sys

from tests.setups import ROOT

# The decorator reads the source of the module that a kernel names as its own.
PROGRAM = """
import resource, sys
from ofdmsim.compiled import compiled

def double(x):
    return 2 * x

double.__module__ = "ofdmsim.locks"
double = compiled(double)
if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
if "unsaved" in sys.argv:
    from numba.core.caching import IndexDataCacheFile

    IndexDataCacheFile._save_data = None
print("ready", flush=True)
sys.stdin.read()
assert double(21) == 42
"""


def compilations(folder, count=1, *arguments, **variables):
    """Of so many processes that call the kernel at the same moment."""
    program = folder / "program.py"
    if not program.exists():
        program.write_text(PROGRAM)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    environment |= variables
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    line = [sys.executable, program, *arguments]
    processes = [subprocess.Popen(line, env=environment, text=True, **pipes) for _ in range(count)]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * count
    for process in processes:
        process.stdin.close()
    said = [process.stderr.read() for process in processes]
    assert [process.wait() for process in processes] == [0] * count, said
    return "".join(said).count("Compiling")


def test_a_kernel_is_compiled_once_and_a_bad_cache_only_costs_time(tmp_path):
    assert compilations(tmp_path, 1, "full") == 1
    assert compilations(tmp_path, 2) == 1
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert [compilations(tmp_path), compilations(tmp_path)] == [1, 0]


def test_another_processors_code_is_not_loaded_after_a_damaged_index_and_a_failed_write(tmp_path):
    assert compilations(tmp_path, NUMBA_CPU_NAME="generic") == 1
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert compilations(tmp_path, 1, "unsaved") == 1  # the index now names the other's data file
    assert [compilations(tmp_path), compilations(tmp_path)] == [1, 0]
