"""For an owner of a GPU: parity and times beside the CPU, torch.sparse, torch.optim.LBFGS, and cuML if it is installed.

It needs no data. With TRITON_INTERPRET=1 and no GPU, it only shows on tiny problems that it runs.
"""

import importlib.util
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F

import torch_erm as erm
from timing import interleaved, print_machine, print_table
from torch_erm._core._problem import objective_of
from torch_erm_kernels import get_backend
from workloads import text_like

ON_GPU = torch.cuda.is_available()
DEVICE = torch.device("cuda" if ON_GPU else "cpu")
TOL = 1e-4


def waited(task: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: (task(), ON_GPU and torch.cuda.synchronize())[0]


def sent(X: Any) -> torch.Tensor:
    if scipy.sparse.issparse(X):
        return torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape, device=DEVICE)
    return torch.from_numpy(X).to(DEVICE)


def embeddings(n: int, d: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    y = np.arange(n) % k
    X = 0.3 * rng.standard_normal((k, d), np.float32)[y] + rng.standard_normal((n, d), np.float32)
    X *= np.arange(1, d + 1, dtype=np.float32) ** -0.5
    return X / np.linalg.norm(X, axis=1, keepdims=True), y


def kernels(X: Any, y: np.ndarray) -> None:
    rows, columns, backend = sent(X), sent(X.T.tocsr()), get_backend("triton", DEVICE)
    problem = erm.Problem(rows, y, loss="hinge", fit_intercept=False)
    matrix = objective_of(problem).data.matrix
    weight, duals = (torch.rand(size, 1, device=DEVICE) for size in X.shape[::-1])

    def epoch(name: str) -> torch.Tensor:
        optimizers[name].epoch()
        return optimizers[name].duals

    optimizers = {name: erm.SDCA([weight.T.double()], problem, backend=name, seed=0) for name in ("triton", "torch")}
    pairs = {
        "X @ w": (lambda: backend.gather(matrix, weight), lambda: rows @ weight),
        "X.T @ a, against a stored transpose": (lambda: backend.scatter(matrix, duals), lambda: columns @ duals),
        "An SDCA epoch, against the torch back end": (lambda: epoch("triton"), lambda: epoch("torch")),
    }
    table = []
    for name, (ours, theirs) in pairs.items():
        found, expected = ours(), theirs()
        difference = float((found - expected).norm() / expected.norm())
        mine, other = interleaved({"ours": waited(ours), "theirs": waited(theirs)}, 5 if ON_GPU else 1).values()
        table.append([name, difference, 1e3 * mine, 1e3 * other, other / mine])
    print_table(["Operation", "Relative difference", "Triton, ms", "torch, ms", "Speed-up"], table)


def torch_lbfgs(X: Any, y: np.ndarray, goal: float) -> tuple[torch.Tensor, torch.Tensor]:
    """It stops as soon as it is below ``goal``, which a user would not know."""
    rows, labels, k = sent(X), torch.from_numpy(y).to(DEVICE), int(y.max()) + 1
    weight, bias = (torch.zeros(shape, device=DEVICE, requires_grad=True) for shape in ((X.shape[1], k), (k,)))
    settings = {"tolerance_grad": 0, "tolerance_change": 0, "history_size": 20, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS([weight, bias], max_iter=10, **settings)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        value = F.cross_entropy(rows @ weight + bias, labels) + weight.square().sum() / (2 * len(y))
        value.backward()
        return value.detach()

    any(optimizer.step(closure) <= goal for _ in range(300))
    return weight.T, bias


def cuml_fit(X: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from cuml.linear_model import LogisticRegression

    model = LogisticRegression(tol=1e-6, max_iter=5000, output_type="numpy").fit(X, y)
    return model.coef_, model.intercept_


def solves(name: str, X: Any, y: np.ndarray) -> list[list[Any]]:
    def ours(rows: Any, **options: Any) -> tuple[torch.Tensor, torch.Tensor]:
        result = erm.solve(erm.Problem(rows, y, loss="multinomial"), tol=TOL, seed=0, **options)
        return result.weight, result.bias

    problem = erm.Problem(X, y, loss="multinomial")
    optimum = erm.solve(problem, tol=TOL / 100).objective
    fits = {
        "ours, CPU": lambda: ours(X),
        "ours, Triton": lambda: ours(sent(X), backend="triton"),
        "ours, plain torch": lambda: ours(sent(X), backend="torch"),
        "torch.optim.LBFGS": lambda: torch_lbfgs(X, y, optimum * (1 + TOL)),
    }
    if ON_GPU and importlib.util.find_spec("cuml"):
        fits["cuML"] = lambda: cuml_fit(X, y)
    table = []
    for solver, fit in fits.items():
        for _ in range(1 + ON_GPU):
            start = time.perf_counter()
            model = waited(fit)()
            seconds = time.perf_counter() - start
        table.append([name, solver, problem.objective(*model) / optimum - 1, seconds])
    return table


def main() -> None:
    if not ON_GPU and os.environ.get("TRITON_INTERPRET") != "1":
        sys.exit("This benchmark needs a CUDA or ROCm device.")
    warnings.filterwarnings("ignore", "Sparse ")
    print_machine("triton")
    print(torch.cuda.get_device_name() if ON_GPU else "Interpreted: these times mean nothing.", end="\n\n")
    text, signs = text_like(3 * 10**7 if ON_GPU else 500_000, width=200_000 if ON_GPU else 30)
    text, signs = text[: None if ON_GPU else 24].astype(np.float32), signs[: None if ON_GPU else 24]
    kernels(text, signs)
    topics = np.asarray(text @ np.random.default_rng(0).standard_normal((text.shape[1], 5))).argmax(1)
    table = solves("sparse text", text, np.unique(topics, return_inverse=True)[1])
    table += solves("embeddings", *(embeddings(200_000, 512, 200) if ON_GPU else embeddings(200, 8, 5)))
    print_table(["Softmax on", "Solver", "Relative error", "Seconds, with the upload"], table)


if __name__ == "__main__":
    main()
