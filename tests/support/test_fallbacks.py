"""Each private hook and each call that only some systems have is taken away in turn, and the answers stay the same."""

import importlib.metadata
import os
import subprocess
import sys

import pytest

from processes import python

# Numba's own code uses its private parts too, so ours are made to fail as they would after a change to those.
NUMBA = {
    "the compiler's modules": "sys.modules['torch_erm_kernels.cpu.compiler'] = None",
    "the cache's modules": "sys.modules['torch_erm_kernels.cpu.cache'] = None",
    "the private options": "later = 'compiler.CPUTargetOptions = object'",
    "the typing context": "later = 'del compiler._RemembersOperators.__getattr__'",
    "the optimiser's hook": "later = 'compiler._prepare = lambda: None'",
    "the helpers' linkage": "later = 'compiler._leave_to_callers = lambda library: library.renamed'",
    "the list of passes": "later = 'compiler._IDLE_PASSES = None'",
    "the cache's constructor": "later = 'cache._Entries = None'",
    "the cache's index": "later = 'del cache._Entries.load, cache._Entries.save'",
}
SYSTEM = {
    "the teams' module": "sys.modules['torch_erm_kernels.cpu.teams'] = None",
    "OpenMP": "import ctypes; ctypes.CDLL = lambda *_, real=ctypes.CDLL: real('no such library')",
    "OpenMP and affinity": "import psutil; del psutil.Process.cpu_affinity; after = 'threads._openmp = lambda: None'",
    "fork": "del os.fork, os.register_at_fork",
    "sysconf and sched_getaffinity": "del os.sysconf_names, os.sched_getaffinity",
    "chown, and opening a folder": "del os.chown; after = 'os.open = mock.Mock(side_effect=PermissionError)'",
    "control groups": "after = 'cgroups._MEMBERSHIPS = cgroups._ROOT / \"absent\"'",
    "Triton": "sys.modules['triton'] = None",
    "torch's lazy disable": "del torch._compile._disable_dynamo",
}
# A kernel's options are fixed as its module is imported, so ``later`` runs right after that of ``jit``.
SCRIPT = """
import importlib.util, os, sys, numpy as np, torch
from unittest import mock
later = after = ""
exec(sys.argv[1])
spec = importlib.util.find_spec("torch_erm_kernels.cpu")
sys.modules[spec.name] = cpu = importlib.util.module_from_spec(spec)
from torch_erm_kernels import cgroups
from torch_erm_kernels.cpu import jit
compiler, cache = jit._compiler, jit._cache
exec(later)
spec.loader.exec_module(cpu)
import torch_erm as erm, torch_erm.solver._solve
from torch_erm_kernels.cpu import threads
exec(after)
torch.set_num_threads(2)
rng = np.random.default_rng(0)
X = rng.standard_normal((20_000, 20))
y = X[:, 0] + rng.standard_normal(len(X))
result = erm.solve(erm.Problem(X, y, loss="squared", l2=1.0, fit_intercept=False), checkpoint="saved")
for _ in range(2):
    result.save("model")
exact = np.linalg.solve(X.T @ X / len(X) + np.eye(20), X.T @ y / len(X))
print(result.converged, np.allclose(erm.LinearModel.load("model").predict(X), X @ exact), jit.description())
"""


@pytest.mark.slow(every=9)
@pytest.mark.parametrize("part", NUMBA)
def test_without_a_private_part_of_numba(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = python(SCRIPT, NUMBA[part], NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stdout.split()[:2] == ["True", "True"], done.stderr
    assert ("not cached" in done.stdout) == ("cache" in part)
    assert ("public way" in done.stdout) == ("cache" not in part and "options" not in part)


@pytest.mark.parametrize("part", SYSTEM)
def test_without_a_part_of_the_system(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = python(SCRIPT, SYSTEM[part], WITHOUT=part)
    assert done.stdout.split()[:2] == ["True", "True"], done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="preloads a library")
def test_the_kernels_share_an_openmp_runtime_that_was_preloaded():
    copies = [file.locate() for file in importlib.metadata.files("scikit-learn") if file.name.startswith("libgomp")]
    if not copies:
        pytest.skip("this scikit-learn brings no OpenMP runtime of its own")
    script = """
import os, torch
from torch_erm_kernels.cpu import threads
threads.usable_cores = lambda: 2
torch.set_num_threads(2)
torch.ones(10**6).exp()
before = set(os.listdir("/proc/self/task"))
print(threads.in_threads(lambda *span: set(os.listdir("/proc/self/task")) <= before, 2, 1e9))
"""
    found = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"LD_PRELOAD": str(copies[0])})
    assert found.strip() == b"[True, True]"
