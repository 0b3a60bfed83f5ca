"""The objective with every option of a problem, and its optimum, in plain NumPy and SciPy."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import plain

QUANTILE = 0.3
FORMULAS = plain.FORMULAS | {
    "poisson": lambda z, y: np.exp(z) - y * z + scipy.special.xlogy(y, y) - y,
    "quantile": lambda z, y: np.maximum(QUANTILE * (y - z), (QUANTILE - 1) * (y - z)),
}
# Within about ``width`` of the loss, and smooth.
ROUNDED = {
    "hinge": lambda z, y, width: (1 - y * z + np.hypot(1 - y * z, width)) / 2,
    "quantile": lambda z, y, width: (QUANTILE - 0.5) * (y - z) + np.hypot(y - z, width) / 2,
}


class Plain:
    """Takes ``Problem``'s arguments, with the loss by name."""

    def __init__(self, X, y, *, loss, l2, l1=0.0, fit_intercept=True, sample_weight=None, **extras):
        self.X, self.loss, self.fit_intercept = X, loss, fit_intercept
        n, d = X.shape
        y = y.toarray() if scipy.sparse.issparse(y) else np.asarray(y)
        if loss in (*plain.REGRESSION, "poisson", "quantile"):
            self.targets = y.reshape(n, -1).astype(float)
        else:
            self.targets = 2.0 * y - 1 if y.ndim == 2 else plain.targets_of(y, loss)
        self.sample_weight = np.full(n, 1 / n) if sample_weight is None else sample_weight / np.sum(sample_weight)
        self.offset = np.reshape(extras.get("offset", np.zeros(n)), (n, -1))
        self.l1, self.l2 = np.outer([l1, l2], extras.get("penalty_weight", np.ones(d)))
        ends = zip(extras.get("box", (None, None)), (-np.inf, np.inf), strict=True)
        self.lower, self.upper = (np.broadcast_to(end if limit is None else limit, d) for limit, end in ends)
        groups = extras.get("groups")
        self.members = None if groups is None else np.unique(groups)[:, None] == np.asarray(groups)

    def objective(self, weight, bias):
        weight = np.asarray(weight, dtype=float).reshape(-1, self.X.shape[1])
        if (weight < self.lower).any() or (weight > self.upper).any():
            return np.inf
        z = self.X @ weight.T + np.asarray(bias, dtype=float) + self.offset
        if self.members is None:
            of_l1 = (self.l1 * np.abs(weight)).sum()
        else:
            of_l1 = np.sqrt(self.members @ ((self.l1 * weight) ** 2).sum(0)).sum()
        return (
            self.sample_weight @ FORMULAS[self.loss](z, self.targets).sum(1) + (self.l2 * weight**2).sum() / 2 + of_l1
        )

    def optimum(self):
        """Return the objective at a point that is all but optimal. Kinks are rounded off less and less."""
        k, d = self.targets.shape[1], self.X.shape[1]
        ends = [self.lower.clip(min=0), self.upper.clip(min=0)], [(-self.upper).clip(min=0), (-self.lower).clip(min=0)]
        limits = [pair for low, high in ends for pair in [*zip(low, high, strict=True)] * k]
        limits += [(None, None) if self.fit_intercept else (0, 0)] * k
        x, options = np.zeros(len(limits)), {"ftol": 0, "gtol": 1e-10, "maxiter": 400, "maxcor": 30}
        for width in [1e-1, 1e-2, 1e-3, 1e-4, 1e-6] if self.loss in ROUNDED or self.members is not None else [0]:
            x = scipy.optimize.minimize(self._rounded, x, (width,), jac=True, bounds=limits, options=options).x
        return self.objective(np.subtract(*x[:-k].reshape(2, k, d)), x[-k:])

    def _rounded(self, x, width):
        k = self.targets.shape[1]
        up, down = x[:-k].reshape(2, k, -1)
        weight, step = up - down, 1e-3 * width or 1e-6
        z = self.X @ weight.T + x[-k:] + self.offset

        def losses(z):
            own = ROUNDED[self.loss](z, self.targets, width) if self.loss in ROUNDED else None
            return self.sample_weight * (FORMULAS[self.loss](z, self.targets) if own is None else own).sum(1)

        step = step if self.loss in ROUNDED else 1e-6
        slopes = np.stack([(losses(z + move) - losses(z - move)) / (2 * step) for move in step * np.eye(k)])
        value, smooth, l1 = losses(z).sum() + (self.l2 * weight**2).sum() / 2, slopes @ self.X + self.l2 * weight, 0
        if self.members is None:
            value, l1 = value + (self.l1 * (up + down)).sum(), self.l1
        else:
            norms = np.sqrt(self.members @ ((self.l1 * weight) ** 2).sum(0) + (width / 100) ** 2)
            value, smooth = value + norms.sum(), smooth + self.l1**2 * weight / (norms @ self.members)
        return value, np.concatenate([(smooth + l1).ravel(), (l1 - smooth).ravel(), slopes.sum(1)])
