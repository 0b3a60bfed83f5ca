"""Choose a lasso's penalty by cross-validation, and plot the scores and the weights along its path."""

import argparse

import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import torch_erm as erm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", default="path.png")
parser.add_argument("--logdir", default="runs/path")
options = parser.parse_args()

torch.manual_seed(0)
X = torch.randn(200, 500, dtype=torch.float64)
y = X[:, :8] @ torch.linspace(-2, 2, 8, dtype=torch.float64) + torch.randn(200)
problem = erm.Problem(X, y, loss="squared", l2=0)

with SummaryWriter(options.logdir) as writer:
    chosen = erm.cross_validate(problem, l1="auto", logger=erm.TensorBoardLogger(writer))
path = erm.regularization_path(problem, l1=chosen.l1)
print(f"l1 = {chosen.result.l1:.3g} keeps {int(chosen.result.weight.count_nonzero())} of {X.shape[1]} features.")

figure = Figure((9, 3.5), layout="constrained")
of_scores, of_weights = figure.subplots(1, 2, sharex=True)
of_scores.errorbar(chosen.l1, -chosen.scores.mean(0), chosen.scores.std(0), ecolor="lightgrey")
of_weights.plot(chosen.l1, torch.cat([result.weight for result in path]), linewidth=1)
for axes, name in ((of_scores, "held-out loss"), (of_weights, "weights")):
    axes.set(xscale="log", xlabel="l1", ylabel=name)
    axes.axvline(chosen.result.l1, color="black", linestyle=":")
figure.savefig(options.plot)
