import atexit
import gc
import os

import pytest
import torch

import interpreter
import processes
import selection

# Set before Triton is imported. On a machine with a GPU the same tests run on the real device.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
    interpreter.speed_up()
processes.use_one_thread()
# Importing and compiling make many objects that last, and would set off many collections.
gc.set_threshold(50_000, 20, 100)
# Triton's bindings would report the objects that are frozen below as leaked.
atexit.register(gc.unfreeze)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the slow tests, and every variant of every test")


def pytest_configure(config):
    if config.getoption("all"):
        os.environ["PRELOAD_FRAMEWORKS"] = "1"


def pytest_collection_modifyitems(config, items):
    """Leave out what is marked slow, unless it is asked for with --all, with -k or by name."""
    if config.getoption("all") or config.getoption("keyword") or any("::" in each for each in config.args):
        return
    kept = selection.without_slow(items)
    # Whoever names a file or a folder is working there, and gets its grids whole.
    if config.args_source is not pytest.Config.ArgsSource.ARGS:
        kept = selection.with_each_row(kept)
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def pytest_make_parametrize_id(val, argname):
    # All workers must collect the same names, and raw bytes can differ between them: gzip stores the time.
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    # Accelerate collects several times in each training run, and a walk through all the frameworks' objects takes
    # half a second. Frozen objects are passed over, so a test's collections see only what that test has made.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    """Fix every ``seed=None``, and the random data in the docs' code blocks."""
    torch.manual_seed(0)
