"""How near the solver's passes come to the machine's arithmetic and to its memory bandwidth, on all cores.

The arithmetic is that of the quickest large float32 product, of torch's, oneDNN's, NumPy's and ours. The bandwidth is
that of a sum over a gigabyte.
"""

import functools
from typing import Any

import numpy as np
import torch

import probes
import torch_erm as erm
from long_solves import as_probe
from timing import interleaved, print_machine, print_table
from torch_erm._core._problem import objective_of
from torch_erm._methods.chunked._lbfgs import ChunkedLBFGS
from torch_erm_kernels.cpu.products import product
from workloads import text_like

SIZE = 2048


def dense_row(name: str) -> list[Any]:
    """A pass is the two products, and the softmax between them."""
    X, y = as_probe(probes.SETS[name])
    objective = objective_of(erm.Problem(X, y, loss="multinomial")).replace(chunk_bytes=2.0**32)
    method, square = ChunkedLBFGS(objective, objective.cold_start(), 0.0, 0), torch.randn(SIZE, SIZE)
    x = torch.randn(objective.num_outputs, X.shape[1] + 1) / objective.mean_squared_norm**0.5
    products = {"torch": lambda: square @ square, "ours": lambda: product(square, square)}
    if torch.backends.mkldnn.is_available():
        products["oneDNN"] = functools.partial(torch.nn.functional.linear, square.to_mkldnn(), square)
    seconds = interleaved({"pass": lambda: method._read(x), **products}, 7)
    # NumPy's threads would disturb the others'.
    seconds |= interleaved({"NumPy": lambda: square.numpy() @ square.numpy()}, 5)
    own = 4 * X.size * objective.num_outputs / seconds.pop("pass") / 1e9
    peak = 2 * SIZE**3 / min(seconds.values()) / 1e9
    return [f"{name}, {objective.num_outputs} classes", own, peak, own / peak]


def sparse_rows() -> list[list[Any]]:
    """A pass counts as reading X once, though an epoch of SDCA goes through each row twice."""
    X, y = text_like(10**8)
    problem = erm.Problem(X, y, loss="logistic", fit_intercept=False)
    data, large = objective_of(problem).data, torch.ones(2**28)
    weight, duals = np.ones((X.shape[1], 1)), np.ones((len(y), 1))
    optimizer = erm.SDCA([torch.zeros(1, X.shape[1], dtype=torch.float64)], problem, seed=0)
    optimizer._run_whole_epochs()
    tasks = {"X w": lambda: data.times(weight), "Xᵀa": lambda: data.transposed_times(duals)}
    seconds = interleaved(tasks | {"An epoch of SDCA": optimizer.epoch, "sum": large.sum}, 3)
    peak, size = large.nbytes / seconds.pop("sum") / 1e9, (X.data.nbytes + X.indices.nbytes) / 1e9
    return [[name, size / each, peak, size / each / peak] for name, each in seconds.items()]


if __name__ == "__main__":
    print_machine()
    names = ("aloi-1000", "aloi-200", "sections", "fashion")
    print_table(["Dense pass", "GFLOP/s", "The machine's", "Share"], map(dense_row, names))
    print_table(["Sparse pass, 10⁸ non-zeros", "GB/s", "The machine's", "Share"], sparse_rows())
