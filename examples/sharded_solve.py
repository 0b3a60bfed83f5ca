"""A solve whose rows are split over ranks. Run: torchrun --standalone --nproc-per-node 2 examples/sharded_solve.py"""

import argparse

import torch.distributed as dist

import torch_erm as erm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", help="a LIBSVM file, of which each rank reads a part (default: generated data)")
parser.add_argument("--checkpoint", help="a folder to save the solve in, and to resume it from")
options = parser.parse_args()

dist.init_process_group("gloo")
if options.data:
    problem = erm.ShardedProblem.from_libsvm(options.data, loss="logistic")
else:
    problem = erm.ShardedProblem(*erm.make_uneven_rows(2000, 5000, density=0.01, seed=dist.get_rank()), loss="logistic")

result = erm.solve(problem, checkpoint=options.checkpoint, progress=True)
if dist.get_rank() == 0:
    print(f"{result.method}, {result.history[-1].epoch} rounds: objective {result.objective:.8f}, gap {result.gap:.1e}")

dist.destroy_process_group()
