"""Runs a function on several real processes, joined by gloo on loopback."""

import datetime
import os
import pickle
import sys
import tempfile
import time
import traceback
from pathlib import Path

import torch
import torch.distributed as dist

from processes import context, use_one_thread


def _run(function, rank, world_size, folder, arguments):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    use_one_thread()
    if sys.platform == "linux":
        # Otherwise gloo's thread, once woken, takes the core from the one that holds its lock, and spins.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    store, limit = Path(folder, "store").as_uri(), datetime.timedelta(seconds=200)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=world_size, timeout=limit)
    try:
        outcome = function(rank, world_size, *arguments)
    except Exception as error:
        traceback.print_exc()
        outcome = error
    Path(folder, str(rank)).write_bytes(pickle.dumps(outcome))
    # That of torch 2.4 sometimes hangs under gloo. The pause lets the last messages arrive.
    if torch.__version__ < (2, 5):
        time.sleep(1)
    else:
        dist.destroy_process_group()


def outcomes(function, world_size, *arguments, seconds=150):
    """Return each rank's result, or its exception, or None if it died. Fail if any is still running at the limit."""
    with tempfile.TemporaryDirectory() as folder:
        processes = [
            context().Process(target=_run, args=(function, rank, world_size, folder, arguments))
            for rank in range(world_size)
        ]
        deadline = time.monotonic() + seconds
        try:
            for process in processes:
                process.start()
            for process in processes:
                process.join(max(deadline - time.monotonic(), 0))
            assert not any(process.is_alive() for process in processes), "a rank hangs"
        finally:
            for process in processes:
                process.kill()
        paths = [Path(folder, str(rank)) for rank in range(world_size)]
        return [pickle.loads(path.read_bytes()) if path.exists() else None for path in paths]


def results(function, world_size, *arguments):
    found = outcomes(function, world_size, *arguments)
    for outcome in found:
        if isinstance(outcome, Exception):
            raise outcome
    return found
