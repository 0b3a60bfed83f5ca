"""A lasso by greedy blocks, on a closure: each step updates the five coordinates that promise the most."""

import torch

import torch_erm as erm

torch.manual_seed(0)
X, truth = torch.randn(100, 400, dtype=torch.float64), torch.zeros(400, dtype=torch.float64)
truth[[3, 50, 200, 333]] = torch.tensor([2.0, -1.0, 1.5, -3.0], dtype=torch.float64)
y = X @ truth + 0.05 * torch.randn(100)

weight = torch.zeros(400, dtype=torch.float64, requires_grad=True)
optimizer = erm.BlockCoordinateDescent([weight], X.T @ X / len(X), rule="greedy", block_size=5, l1=0.1)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = (X @ weight - y).square().mean() / 2
    loss.backward()
    return loss


while optimizer.stationarity(closure) > 1e-14:
    optimizer.step(closure)

support = weight.nonzero().ravel().tolist()
print(f"{optimizer.iterations} steps; the features in use are {support}")
