"""Random sequences of what users do. Each ends at the optimum, whatever was refused on the way; no gap is too small."""

import copy
import io
import os
import pickle
import warnings

import numpy as np
import pytest
import torch

import plain
import torch_erm as erm
from cases import small_data
from training import L2, OPTIMIZERS, Training, through_checkpoint

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "300")) // 100


class Player:
    """Each public method is one thing that a user does."""

    def __init__(self, name, rng, folder):
        self._name, self._rng, self._folder = name, rng, folder
        self.training = Training(name)
        self._rates = [group["lr"] for group in self.training.optimizer.param_groups]
        self._saves = 0

    def step(self):
        self.training.run(self._rng.integers(1, 20))

    def epoch(self):
        if self.training.optimizer.problem is not None:
            self.training.optimizer.epoch()

    def clip(self):
        self.training.run(5, clip=0.01)

    def freeze(self):
        param = list(self.training.model.parameters())[self._rng.integers(2)].requires_grad_(False)
        self.step()
        param.requires_grad_(True)

    def hook(self):
        with self.training.model.weight.register_hook(lambda gradient: gradient.clamp(-0.02, 0.02)):
            self.step()

    def change_the_rate(self):
        factor = self._rng.uniform(0.5, 1)
        for group, rate in zip(self.training.optimizer.param_groups, self._rates, strict=True):
            group["lr"] = factor * rate

    def warm_start(self):
        other = erm.solve(erm.Problem(*small_data(n=30, seed=1), loss="logistic"), seed=0)
        self.training.model.load_state_dict(other.module().state_dict())

    def deep_copy(self):
        self.training = copy.deepcopy(self.training)

    def pickle(self):
        self.training = pickle.loads(pickle.dumps(self.training))

    def save_and_load(self):
        file = io.BytesIO()
        torch.save([self.training.model.state_dict(), self.training.optimizer.state_dict()], file)
        file.seek(0)
        self.training = Training(self._name)
        of_model, of_optimizer = torch.load(file, weights_only=True)
        self.training.optimizer.load_state_dict(of_optimizer)
        if self._rng.random() < 0.7:
            self.training.model.load_state_dict(of_model)

    def distributed_checkpoint(self):
        source, self.training, self._saves = self.training, Training(self._name), self._saves + 1
        route = self._rng.choice(["state_dict", "get_optimizer_state_dict"])
        through_checkpoint(source, self.training, route, self._folder / str(self._saves))

    def load_state_of_other_data(self):
        self.training.optimizer.load_state_dict(Training(self._name, flipped=True).run(30).optimizer.state_dict())

    def swap_in_other_data(self):
        """The loop goes on with rows that a problem does not hold."""
        original = self.training.X
        self.training.X = original.flip(1)
        self.step()
        self.training.X = original


MOVES = sorted(name for name in vars(Player) if not name.startswith("_"))


@pytest.mark.slow(every=5)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizers(name, tmp_path):
    best, finished = plain.optimum(*small_data(n=30), loss="logistic", l2=L2), 0
    for seed in range(ROUNDS):
        rng = np.random.default_rng([seed, list(OPTIMIZERS).index(name)])
        player = Player(name, rng, tmp_path / str(seed))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "DFSDCA starts its dual|dfSDCA's gradient memory|backtracking found")
            for move in rng.choice(MOVES, 10):
                try:
                    getattr(player, move)()
                except (RuntimeError, ValueError) as error:
                    if not any(cause in str(error) for cause in ("is frozen", "a hook", "another problem")):
                        raise
                    # Nothing is lost by a refusal, so the run goes on without what was refused.
                    player.training.model.requires_grad_(True)
                if (optimizer := player.training.optimizer).problem is not None:
                    assert optimizer.gap() >= player.training.error(best) - 1e-12, (seed, move)
            for _ in range(30):
                if player.training.run(5 if "epochs" in name else 100).error(best) < 1e-9:
                    finished += 1
                    break
    assert finished == ROUNDS


def test_solves(tmp_path):
    resumed = refused = 0
    for seed in range(10 * ROUNDS):
        rng = np.random.default_rng(seed)
        options = {"loss": str(rng.choice(plain.SMOOTH_CONVEX)), "l2": 0.05, "fit_intercept": bool(seed % 2)}
        X, y = small_data(options["loss"], n=30, d=4)
        method, last, owner = str(rng.choice(["auto", "sdca", "dfsdca", "coordinate_descent", "newton"])), None, None
        versions = [X, X[:, ::-1]]
        optima = [plain.optimum(X, y, **options)] * 2
        for epochs in (1, 2, 4, 5000):
            which, has_checkpoint = int(rng.random() < 0.3), rng.random() < 0.7
            settings = {
                "method": method,
                "seed": seed,
                "max_epochs": epochs,
                "warm_start": last if rng.random() < 0.5 else None,
            }
            problem = erm.Problem(versions[which], y, **options)
            if has_checkpoint and owner not in (None, which):
                with pytest.raises(ValueError, match="another problem"):
                    erm.solve(problem, checkpoint=tmp_path / str(seed), **settings)
                refused, has_checkpoint = refused + 1, False
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                last = erm.solve(problem, checkpoint=tmp_path / str(seed) if has_checkpoint else None, **settings)
            if has_checkpoint:
                resumed, owner = resumed + (owner is not None), which
            found = plain.objective(versions[which], y, last.weight, last.bias, **options)
            assert last.objective == pytest.approx(found, rel=1e-12), seed
            assert found - optima[which] <= last.gap + 1e-12, seed
            assert len(caught) == (not last.converged), seed
        assert found == pytest.approx(optima[which], rel=1e-6), seed
    assert min(resumed, refused) > ROUNDS
