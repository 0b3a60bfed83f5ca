"""The click example goes on exactly after the system has killed it."""

import signal
import sys

import pytest
import torch

from cases import ROOT
from processes import python

SCRIPT = """
import itertools, os, runpy, signal, sys
import torch

path, fatal_step, *arguments = sys.argv[1:]
steps = itertools.count(1)

def after_a_step(*_):
    if next(steps) == int(fatal_step):
        os.kill(os.getpid(), signal.SIGKILL)

from torch.optim.optimizer import register_optimizer_step_post_hook
register_optimizer_step_post_hook(after_a_step)
torch.set_num_threads(1)
runpy.run_path(path)["main"](arguments)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_process_that_is_killed_within_an_epoch_goes_on_exactly(tmp_path):
    def run(name, fatal_step):
        options = "--folder", tmp_path / name, "--rows", 1000, "--epochs", 4
        return python(SCRIPT, ROOT / "examples" / "click_model.py", fatal_step, *options)

    unbroken, killed, resumed = run("unbroken", 0), run("killed", 20), run("killed", 0)
    assert (unbroken.returncode, killed.returncode, resumed.returncode) == (0, -signal.SIGKILL, 0)
    assert killed.stdout.count("epoch") == 2
    assert killed.stdout + resumed.stdout == unbroken.stdout
    weights = (torch.load(tmp_path / name / "checkpoint-1.pt", weights_only=True)[0] for name in ("unbroken", "killed"))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
