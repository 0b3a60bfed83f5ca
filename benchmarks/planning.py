"""The time and memory that AdaptiveShuffleSampler takes to plan an epoch from scores and lengths."""

import time

import numpy as np

import torch_erm as erm
from timing import peak_growth, print_machine, print_table


def seconds_to_plan(n: int) -> float:
    """Go through a first epoch with a score for each example, and time the second one's first batch."""
    rng = np.random.default_rng(0)
    sampler = erm.AdaptiveShuffleSampler(n, 256, seed=0, lengths=rng.lognormal(4, 0.7, n).round())
    for batch in sampler:
        sampler.update(batch.draw, rng.lognormal(0, 3, len(batch)))
    start = time.perf_counter()
    next(iter(sampler))
    return time.perf_counter() - start


def main() -> None:
    print_machine()
    seconds_to_plan(1000)
    rows = []
    for n in (10**6, 10**7):
        seconds: list[float] = []
        peak = peak_growth(lambda n=n, seconds=seconds: seconds.append(seconds_to_plan(n)))
        rows.append([f"{n:,}", seconds[0], peak / n])
    print_table(["Examples", "Seconds", "Peak bytes an example"], rows)


if __name__ == "__main__":
    main()
