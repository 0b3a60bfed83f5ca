"""A model with one parameter for each example, whose gradient shows the weight that the example got."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

import torch_erm as erm

N, BATCH = 24, 4


class Table(nn.Module):
    def __init__(self):
        super().__init__()
        self.values = nn.Parameter(torch.zeros(N))

    def forward(self, x):
        return self.values[x]


def ids():
    return TensorDataset(torch.arange(N))


def loader_for(seed=0, **options):
    model = Table()
    return model, erm.AdaptiveLoader(ids(), model, BATCH, seed=seed, **options)


def loss_of(model, x):
    """An example's gradient, and so its score, grows with its number."""
    return (model(x) * (x + 1)).mean()


def weights_in(gradient, x):
    x = torch.tensor(x.tolist())
    return gradient[x] * len(x) / ((x + 1) * x.bincount()[x])


def step(model, loader, x):
    """Return the weights that the examples got, having checked them against their probabilities."""
    model.zero_grad()
    loss_of(model, x).backward()
    found = weights_in(next(model.parameters()).grad, x)
    torch.testing.assert_close(found, BATCH / N / loader.batch_sampler.probabilities[x.tolist()].float())
    return found.tolist()


def stream(model, loader, epochs, loop=iter, after_step=lambda model: None):
    steps = []
    for _ in range(epochs):
        for (x,) in loop(loader):
            steps.append((x.tolist(), step(model, loader, x)))
            after_step(model)
    return steps


def has_hooks(model):
    return bool(model._forward_hooks or model._forward_pre_hooks or any(p._backward_hooks for p in model.parameters()))
