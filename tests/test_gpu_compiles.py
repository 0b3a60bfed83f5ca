import json
import os
import subprocess
import sys

import pytest

from cases import ROOT

pytest.importorskip("triton")
KERNELS = {"_gather", "_scatter", "_terms", "_sdca_update", "_dfsdca_update", "_proximal_update"}


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("target", "part"), [("sm_80", "all"), ("sm_90", "sample"), ("sm_100", "sample"), ("gfx942", "sample")]
)
def test_kernels_compile_without_spills(target, part, tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, ROOT / "tests" / "gpu_compilation.py", target, part]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr[-3000:]
    builds = [json.loads(line) for line in run.stdout.splitlines()]
    assert {build["kernel"] for build in builds if build["bytes"]} == KERNELS
    assert [build for build in builds if build["spilled"] != (None if target == "gfx942" else 0)] == []
    assert part == "sample" or {build["loss"] for build in builds if build["kernel"] == "_terms"} == set(range(10))
