"""The table of optimizers, and one small training run that any of them can drive."""

import warnings

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.nn.parallel import DistributedDataParallel

import plain
import torch_erm as erm
from cases import linear_for, small_data

L2 = 0.1


def groups(model, key):
    return [{"params": [model.weight], key: L2}, {"params": [model.bias], key: 0.0}]


def bcd(smoothness):
    return lambda model, problem, sampler: erm.BlockCoordinateDescent(
        groups(model, "l2"), smoothness, block_size=4, seed=0
    )


# Each builds an optimizer from a model, a problem and a sampler, and says how a step gets its gradient.
OPTIMIZERS = {
    "dfsdca": (lambda m, p, s: erm.DFSDCA(groups(m, "weight_decay"), p.num_examples, 0.3, L2), "track"),
    "dfsdca_problem": (lambda m, p, s: erm.DFSDCA.for_problem(m.parameters(), p, s), "track"),
    "dfsdca_epochs": (lambda m, p, s: erm.DFSDCA.for_problem(m.parameters(), p, seed=0), "epoch"),
    "preconditioned_dfsdca": (lambda m, p, s: erm.DFSDCA.for_problem(m.parameters(), p, s, precondition=True), "track"),
    "preconditioned_dfsdca_epochs": (
        lambda m, p, s: erm.DFSDCA.for_problem(m.parameters(), p, batch_size=8, precondition=True, seed=0),
        "epoch",
    ),
    "module_dfsdca": (lambda m, p, s: erm.ModuleDFSDCA(groups(m, "weight_decay"), p.num_examples, 0.3, L2), "losses"),
    "sdca": (lambda m, p, s: erm.SDCA(m.parameters(), p, seed=0), "none"),
    "sdca_minibatch": (
        lambda m, p, s: erm.SDCA(m.parameters(), p, erm.BucketSampler.for_problem(p, 3, seed=0)),
        "none",
    ),
    "adasdca_plus": (
        lambda m, p, s: erm.SDCA(m.parameters(), p, erm.AdaptiveSampler.for_problem(p, 1, seed=0)),
        "none",
    ),
    "block_descent": (bcd(0.5), "full"),
    "backtracking": (bcd(None), "full"),
    "coordinate_descent": (lambda m, p, s: erm.BlockCoordinateDescent.for_problem(m.parameters(), p, seed=0), "none"),
}


class Training:
    def __init__(self, name, dtype=torch.float64, n=30, d=7, sampler=None, ddp=False, flipped=False):
        X, y = small_data(n=n, d=d)
        X = X[:, ::-1].copy() if flipped else X
        self.X, self.y = torch.tensor(X, dtype=dtype), torch.tensor(2.0 * y - 1, dtype=dtype)
        self.problem = erm.Problem(self.X, self.y, loss="logistic", l2=L2)
        self.model = linear_for(self.problem, dtype=dtype)
        # Independent draws, so that batches hold an example twice now and then.
        self.sampler = sampler(self.problem) if sampler else erm.ImportanceSampler.for_problem(self.problem, 4, seed=0)
        self.forward = DistributedDataParallel(self.model) if ddp else self.model
        build, self.style = OPTIMIZERS[name]
        self.optimizer = build(self.model, self.problem, self.sampler)

    def next_draw(self):
        self.sampler.set_epoch(self.sampler.epoch)
        return next(iter(self.sampler), None) or next(iter(self.sampler))

    def loss(self, draw):
        if self.style in ("full", "none", "epoch"):
            return self.problem.loss(self.model(self.X), self.y).mean()
        output, target = self.forward(self.X[draw.index]), self.y[draw.index]
        if self.style == "losses":
            return self.optimizer.track(self.problem.loss(output, target), draw)
        return self.problem.loss(self.optimizer.track(output, draw), target).mean()

    def run(self, steps, *, closures=True, clip=None, scheduler=None):
        for _ in range(steps):
            draw = self.next_draw().draw

            def closure(draw=draw):
                self.optimizer.zero_grad()
                loss = self.loss(draw)
                loss.backward()
                if clip:
                    torch.nn.utils.clip_grad_norm_(self.model.parameters(), clip)
                return loss

            if self.style == "epoch":
                self.optimizer.epoch()
            elif closures:
                assert self.optimizer.step(closure) > 0
            else:
                closure()
                self.optimizer.step()
            if scheduler:
                scheduler.step()
        return self

    def weights(self):
        return torch.nn.utils.parameters_to_vector(self.model.parameters()).detach()

    def error(self, best=None):
        data, options = (self.X.numpy(), self.y.numpy()), {"loss": "logistic", "l2": L2}
        found = plain.objective(*data, self.model.weight.detach(), self.model.bias.detach(), **options)
        return found - (best or plain.optimum(*data, **options))


def through_checkpoint(source, target, route, folder):
    """Move the model and the optimizer from one training to another, by torch.distributed.checkpoint."""

    def state_of(training):
        model, optimizer = training.model, training.optimizer
        own = optimizer.state_dict() if route == "state_dict" else get_optimizer_state_dict(model, optimizer)
        return {"model": model.state_dict(), "optimizer": own}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is (disabled|unavailable)")
        dcp.save(state_of(source), checkpoint_id=folder)
        dcp.load(state := state_of(target), checkpoint_id=folder)
    target.model.load_state_dict(state["model"])
    if route == "state_dict":
        target.optimizer.load_state_dict(state["optimizer"])
    else:
        set_optimizer_state_dict(target.model, target.optimizer, state["optimizer"])
