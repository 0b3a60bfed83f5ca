"""Further processes, forked from a server that has imported torch once. That saves seconds for each."""

import concurrent.futures
import functools
import multiprocessing
import multiprocessing.forkserver
import os
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl
import torch

_SECONDS = 200


def use_one_thread():
    """Test processes run side by side, where idle threads that spin would starve them.

    NumPy and SciPy each bring a BLAS with threads of its own, which is why SciPy's is imported above.
    """
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)


@functools.cache
def context():
    """Start the server, and return the multiprocessing context that forks from it."""
    multiprocessing.set_forkserver_preload(["fork_server"])
    with pytest.MonkeyPatch.context() as patch:
        # Before Python 3.12.8, the server does not get this process's sys.path.
        patch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
        multiprocessing.forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


def _as_a_script(script, arguments, environment, folder, outputs):
    import numba

    for descriptor, output in enumerate(outputs, 1):
        os.dup2(output.fileno(), descriptor)
    os.chdir(folder)
    sys.argv = ["-c", *map(str, arguments)]
    if environment:
        # The kernels read their settings as they are imported.
        os.environ.update(environment)
        numba.config.reload_config()
        for name in [name for name in sys.modules if name.startswith("torch_erm")]:
            del sys.modules[name]
    exec(script, vars(sys.modules["__main__"]))


def _text_from(pipe):
    with pipe, open(pipe.fileno(), encoding="utf-8", closefd=False) as stream:
        return stream.read()


def python(script, *arguments, **environment):
    """Like ``python -c``, in a process that has loaded no kernel yet."""
    readers, writers = zip(*(context().Pipe(duplex=False) for _ in range(2)), strict=True)
    process = context().Process(target=_as_a_script, args=(script, arguments, environment, os.getcwd(), writers))
    process.start()
    for writer in writers:
        writer.close()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        texts = pool.map(_text_from, readers)
        process.join(_SECONDS)
        process.kill()
        return subprocess.CompletedProcess(script, process.exitcode, *texts)
