"""Regression when a fifth of the targets are wildly wrong."""

import torch

import torch_erm as erm

torch.manual_seed(0)
X, truth = torch.randn(2000, 10, dtype=torch.float64), torch.randn(10, dtype=torch.float64)
y = X @ truth + 0.1 * torch.randn(2000)
y[:400] = 100 + 50 * X[:400, 0]

errors = {}
for loss in ("squared", "huber", "cauchy", "tukey"):
    result = erm.solve(erm.Problem(X, y, loss=loss))
    errors[loss] = float((result.weight[0] - truth).norm())
    proof = f"gap {result.gap:.0e}" if result.loss.is_convex else f"stationarity {result.stationarity:.0e}"
    print(f"{loss:>8}: {errors[loss]:7.3f} from the true weights ({proof})")
