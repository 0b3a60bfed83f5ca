"""Side-by-side timing, and the tables that report it."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path


def interleaved(tasks: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Warm each task up, then run them in turn, so that noise falls on all alike. Return the median seconds."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(repeats + 1):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print_row(header)
    print("|" + "---|" * len(header))
    for row in rows:
        print_row(row)
    print()


def print_row(row: Sequence[object]) -> None:
    print(
        "| " + " | ".join(three_digits(cell) if isinstance(cell, float) else str(cell) for cell in row) + " |",
        flush=True,
    )


def three_digits(number: float) -> str:
    return f"{number:,.0f}" if number >= 1000 else f"{number:.3g}"


def print_machine(*packages: str) -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in ("torch", "numba", *packages))
    print(f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}\n")


def memory_status(field: str) -> int:
    """Return ``VmRSS`` or its peak, ``VmHWM``, in bytes. Linux only."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024


def peak_growth(task: Callable[[], object]) -> int:
    """Return by how many bytes the task raises this process's resident memory, at most. Linux only."""
    import ctypes

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = memory_status("VmRSS")
    task()
    return memory_status("VmHWM") - before
