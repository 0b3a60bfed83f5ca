"""The Triton kernels against torch.sparse, on a GPU. With TRITON_INTERPRET=1 it only shows that it runs."""

import os
import sys
import warnings

import torch

import torch_erm as erm
from timing import interleaved, print_machine, print_table
from torch_erm_kernels import get_backend
from workloads import text_like


def main() -> None:
    on_gpu = torch.cuda.is_available()
    if not on_gpu and os.environ.get("TRITON_INTERPRET") != "1":
        sys.exit("This benchmark needs a CUDA or ROCm device.")
    warnings.filterwarnings("ignore", "Sparse ")
    device, (rows, y) = (
        torch.device("cuda" if on_gpu else "cpu"),
        text_like(10**8 if on_gpu else 500_000, width=200_000 if on_gpu else 99),
    )
    rows, y = (rows, y) if on_gpu else (rows[:40], y[:40])
    print_machine("triton")
    print(torch.cuda.get_device_name() if on_gpu else "Interpreted: these times mean nothing.")
    X, by_column = (
        torch.sparse_csr_tensor(m.indptr, m.indices, m.data, m.shape, device=device) for m in (rows, rows.T.tocsr())
    )
    problem, backend = erm.Problem(X, y, loss="logistic", fit_intercept=False), get_backend("triton", device)
    matrix, weight, duals = (
        problem._objective.data.matrix,
        *(torch.rand(size, 1, device=device).double() for size in X.shape[::-1]),
    )
    epochs = [erm.SDCA([weight.T.clone()], problem, backend=name, seed=0).epoch for name in ("triton", "torch")]
    pairs = {
        "X @ w": (lambda: backend.gather(matrix, weight), lambda: X @ weight),
        "X.T @ a, against a stored transpose": (lambda: backend.scatter(matrix, duals), lambda: by_column @ duals),
        "SDCA epoch, against the plain torch back end": epochs,
    }
    table = []
    for name, tasks in pairs.items():
        waited = [lambda task=task: (task(), on_gpu and torch.cuda.synchronize()) for task in tasks]
        ours, theirs = interleaved(dict(zip("ab", waited, strict=True)), 9 if on_gpu else 1).values()
        table.append([name, 1e3 * ours, 1e3 * theirs, theirs / ours])
    print_table(["Operation", "Triton, ms", "torch, ms", "Speed-up"], table)


if __name__ == "__main__":
    main()
