"""How fast the samplers hand out indices, against torch's own, and how much memory they take."""

import collections
import functools
import itertools

import torch
from torch.utils.data import BatchSampler, WeightedRandomSampler

import torch_erm as erm
from timing import interleaved, peak_growth, print_machine, print_table

BATCH = 256
KINDS = {
    "importance": lambda scores: erm.ImportanceSampler(scores, BATCH),
    "bucket": lambda scores: erm.BucketSampler(scores, BATCH),
    "adaptive": lambda scores: erm.AdaptiveSampler(len(scores), BATCH),
}


def one_epoch(sampler: object, most: int | None = None) -> None:
    batches = itertools.islice(sampler, most)
    if isinstance(sampler, erm.AdaptiveSampler):
        losses = torch.rand(BATCH)
        for batch in batches:
            sampler.update(batch.draw, losses)
    collections.deque(batches, maxlen=0)


def main() -> None:
    print_machine()
    rows = []
    for n in (10**6, 10**7):
        scores = torch.rand(n, dtype=torch.float64) + 0.1
        samplers = {name: build(scores) for name, build in KINDS.items()}
        samplers["torch"] = BatchSampler(WeightedRandomSampler(scores, n), BATCH, drop_last=False)
        seconds = interleaved(
            {name: functools.partial(one_epoch, each) for name, each in samplers.items()}, 5 if n < 10**7 else 3
        )
        rows.append([f"{n:,}", 1e9 * seconds["torch"] / n, *(seconds["torch"] / seconds[name] for name in KINDS)])
    print_table(["Examples", "torch, ns an index", *KINDS], rows)
    scores = torch.rand(3 * 10**7, dtype=torch.float64) + 0.1
    peaks = [
        peak_growth(lambda build=build: one_epoch(build(scores), 20_000)) / len(scores) for build in KINDS.values()
    ]
    print_table(["Examples", *(f"{name}, peak bytes each" for name in KINDS)], [[f"{len(scores):,}", *peaks]])


if __name__ == "__main__":
    main()
