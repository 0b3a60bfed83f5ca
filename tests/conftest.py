import os

import pytest
import torch

# Set before Triton is imported. On a machine with a GPU the same tests run on the real device.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
# Test processes run side by side, and idle threads that spin would starve them.
torch.set_num_threads(1)


def pytest_make_parametrize_id(val, argname):
    # All workers must collect the same names, and raw bytes can differ between them: gzip stores the time.
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def _seeded():
    """Fix every ``seed=None``, and the random data in the docs' code blocks."""
    torch.manual_seed(0)
