"""dfSDCA under DistributedDataParallel. Run: torchrun --standalone --nproc-per-node 2 examples/ddp_training.py"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torch_erm as erm

dist.init_process_group("gloo")
rank, world_size = dist.get_rank(), dist.get_world_size()

X, y = erm.make_uneven_rows(2000, 100, seed=0)
problem = erm.Problem(X, y, loss="logistic", l2=1e-2)
model = DistributedDataParallel(erm.SparseLinear(problem.num_features, 1, dtype=torch.float64))
# Each rank owns 16 of the buckets and their examples' dual values, so only gradients travel.
sampler = erm.BucketSampler.for_problem(problem, batch_size=16, seed=0, rank=rank, world_size=world_size)
optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, sampler)
loader = DataLoader(erm.Indexed(erm.MatrixDataset(X, (y > 0) * 1.0)), batch_sampler=sampler)

for epoch in range(12):
    for draw, (x, target) in loader:
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(optimizer.track(model(x), draw).squeeze(1), target).backward()
        optimizer.step()
    if rank == 0:
        print(f"epoch {epoch}: gap {optimizer.gap():.1e}")

dist.destroy_process_group()
