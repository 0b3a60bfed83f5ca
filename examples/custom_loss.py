"""A loss of your own: expectile regression, which fits the upper edge of the data."""

import numpy as np
import torch

import torch_erm as erm


class Expectile(erm.losses.Loss):
    # These two claims are optional. They give a proved gap, with L2 and with L1.
    is_convex = True
    least_value = 0.0

    def value(self, prediction, target):
        residual = target - prediction
        return torch.where(residual > 0, 0.9, 0.1) * residual**2


rng = np.random.default_rng(0)
X = rng.standard_normal((500, 8))
y = X[:, 0] - 2 * X[:, 1] + rng.standard_normal(500)

ridge = erm.solve(erm.Problem(X, y, loss=Expectile(), l2=0.01))
lasso = erm.solve(erm.Problem(X, y, loss=Expectile(), l1=0.05))
for result in (ridge, lasso):
    above = np.mean(result.predict(X) > y)
    print(f"{result}: {int(result.weight.count_nonzero())} weights, above {above:.0%} of the targets")
