"""Runs kernels, which release the GIL, on several threads.

torch's OpenMP workers spin for milliseconds after each of its operations, so threads of our own would fight them for
the cores and gain nothing. Where torch's OpenMP library can be reached, the work goes to those very workers.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import psutil
import torch

from .. import cgroups
from ..interface import Array
from .jit import Job, ThreadedKernel
from .vectors import aligned_empty, aligned_zeros

Part = TypeVar("Part")

# In multiply-adds, what pays for a thread. Handing over through Python costs several times as much.
_WORK_FOR_A_THREAD = 30_000
_PRICE_OF_PYTHON = 4
_SOFT_PAUSE = 1
_TeamFunction = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_cpu_quota = functools.cache(cgroups.cpu_quota)


def in_threads(task: Callable[..., Part], count: int, work: float, own: Array | None = None) -> list[Part]:
    """Run ``task(start, stop)`` over ``range(count)``, on as many of torch's threads as ``work`` pays for.

    With ``own``, it is ``task(own, start, stop)``, and each further thread gets an empty array of that shape.
    """
    parts, team = _parts_and_team(task, count, work)
    return _run(task, count, parts, team, own, None if own is None else _spares(aligned_empty, own, parts))


def sum_in_threads(add: Callable[[Array, int, int], None], out: Array, count: int, work: float) -> Array:
    """Run ``add(out, start, stop)`` over ``range(count)``. A further thread adds to zeros of its own, if that pays."""
    parts, team = _parts_and_team(add, count, work / (1 + 3 * out.size / _price(add)))
    spares = _spares(aligned_zeros, out, parts)
    _run(add, count, parts, team, out, spares)
    for other in () if spares is None else spares:
        out += other
    return out


def _kernel_of(task: Any) -> ThreadedKernel | None:
    return task.func if isinstance(task, functools.partial) and isinstance(task.func, ThreadedKernel) else None


def _price(task: Any) -> int:
    return _WORK_FOR_A_THREAD * (1 if _kernel_of(task) else _PRICE_OF_PYTHON)


def _parts_and_team(task: Any, count: int, work: float) -> tuple[int, int]:
    parts = min(int(work // _price(task)), count)
    team = min(torch.get_num_threads(), usable_cores()) if parts > 1 and torch.get_num_threads() > 1 else 1
    return max(min(parts, team), 1), team


def _spares(allocate: Callable[..., Array], own: Array, parts: int) -> Array | None:
    return allocate(parts - 1, *own.shape, dtype=own.dtype) if parts > 1 else None


def _run(task: Any, count: int, parts: int, team: int, own: Array | None, spares: Array | None) -> list[Any]:
    kernel, last = _kernel_of(task), () if own is None else (own,)
    if kernel is not None and (parts == 1 or (openmp := _openmp()) is not None):
        where = (0, 0) if spares is None else (spares.ctypes.data, spares[0].nbytes)
        job = Job(items=count) if parts == 1 else Job(*_addresses(openmp), team, parts, 0, count, *where)
        if (found := kernel.run(job, task.args + last)) is not None:
            return found
    if parts == 1:
        return [task(*last, 0, count)]
    waiting, results, errors = iter(range(parts)), {}, []

    def take_parts(_: Any = None) -> None:
        try:
            for part in waiting:
                first = (spares[part - 1],) if part and spares is not None else last
                results[part] = task(*first, count * part // parts, count * (part + 1) // parts)
        except Exception as error:
            errors.append(error)

    with _helpers(take_parts, parts, team):
        take_parts()
    if errors:
        raise errors[0]
    return [results[part] for part in range(parts)]


@functools.cache
def _addresses(openmp: ctypes.CDLL) -> tuple[int, int]:
    functions = openmp.GOMP_parallel_start, openmp.GOMP_parallel_end
    start, end = (ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)
    return start, end


def usable_cores() -> int:
    """Return on how many cores this thread's team can run now. Another package may have pinned it since the start."""
    if (openmp := _openmp()) is not None:
        # Unlike the thread's affinity, this knows when OpenMP itself has given each worker a core.
        cores = int(openmp.omp_get_num_procs())
    else:
        # macOS has no affinity.
        cores = len(psutil.Process().cpu_affinity()) if hasattr(psutil.Process, "cpu_affinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota()))


@contextlib.contextmanager
def one_thread_a_core() -> Iterator[None]:
    """Keep torch's own operations within the cores too. A worker that spins holds up those that share its core."""
    threads = torch.get_num_threads()
    cores = usable_cores() if threads > 1 else 1
    if threads <= cores:
        yield
        return
    torch.set_num_threads(cores)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def shares_torchs_threads() -> bool:
    return _openmp() is not None


@functools.cache
def _openmp() -> ctypes.CDLL | None:
    # On Linux a runtime that was preloaded takes torch's calls from the one that torch links to, so look there first.
    for path in (None, torch._C.__file__) if sys.platform == "linux" else (torch._C.__file__,):
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(path)
            library.GOMP_parallel_start.argtypes = _TeamFunction, ctypes.c_void_p, ctypes.c_uint
            library.GOMP_parallel_start.restype = library.GOMP_parallel_end.restype = None
            return library
    return None


@contextlib.contextmanager
def _helpers(function: Callable[..., None], parts: int, team: int) -> Iterator[None]:
    """Run ``function`` on other threads while the body runs, and wait for them at its end."""
    openmp = _openmp()
    if openmp is None:
        threads = [threading.Thread(target=function) for _ in range(parts - 1)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            for thread in threads:
                thread.join()
        return
    callback = _TeamFunction(function)
    try:
        # A team of another size than torch's would make OpenMP end and start threads each time.
        openmp.GOMP_parallel_start(callback, None, team)
        yield
    finally:
        openmp.GOMP_parallel_end()


def _prepare_for_forks() -> None:
    """A forked child inherits OpenMP's record of its workers but not the workers, and would wait for them for ever."""
    openmp = _openmp()
    if openmp is None or not hasattr(os, "register_at_fork"):
        return
    if hasattr(openmp, "omp_pause_resource_all"):
        # Both processes start new workers when they next need them.
        os.register_at_fork(before=lambda: openmp.omp_pause_resource_all(_SOFT_PAUSE))
    else:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


_prepare_for_forks()
