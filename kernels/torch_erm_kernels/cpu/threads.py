"""Runs kernels, which release the GIL, on several threads.

torch's OpenMP workers spin for milliseconds after each of its operations, so threads of our own would fight them for
the cores and gain nothing. Where torch's OpenMP library can be reached, the work goes to those very workers.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch

from ..interface import Array

Part = TypeVar("Part")

# In multiply-adds. Handing work to a thread costs about a quarter of this.
_WORK_FOR_A_THREAD = 120_000
_TeamFunction = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_threads(task: Callable[[int, int], Part], count: int, work: float) -> list[Part]:
    """Run ``task(start, stop)`` over ``range(count)``, on as many of torch's threads as ``work`` pays for."""
    parts = min(torch.get_num_threads(), int(work // _WORK_FOR_A_THREAD), count)
    if parts <= 1:
        return [task(0, count)]
    waiting, results, errors = iter(range(parts)), {}, []

    def take_parts(_: Any = None) -> None:
        try:
            for part in waiting:
                results[part] = task(count * part // parts, count * (part + 1) // parts)
        except Exception as error:
            errors.append(error)

    with _helpers(take_parts, parts):
        take_parts()
    if errors:
        raise errors[0]
    return [results[part] for part in range(parts)]


def sum_in_threads(task: Callable[[int, int], Array], count: int, work: float, size: int) -> Array:
    """Add up the new arrays, of ``size`` numbers each, that the threads fill. Each has to be worth its size."""
    total, *others = in_threads(task, count, work / (1 + 3 * size / _WORK_FOR_A_THREAD))
    for other in others:
        total += other
    return total


@functools.cache
def _openmp() -> ctypes.CDLL | None:
    with contextlib.suppress(OSError, AttributeError):
        library = ctypes.CDLL(torch._C.__file__)
        library.GOMP_parallel_start.argtypes = _TeamFunction, ctypes.c_void_p, ctypes.c_uint
        library.GOMP_parallel_start.restype = library.GOMP_parallel_end.restype = None
        return library
    return None


@contextlib.contextmanager
def _helpers(function: Callable[..., None], parts: int) -> Iterator[None]:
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
    # A team of another size than torch's would make OpenMP end and start threads each time.
    team = torch.get_num_threads()
    try:
        openmp.GOMP_parallel_start(callback, None, team)
        yield
    finally:
        openmp.GOMP_parallel_end()
