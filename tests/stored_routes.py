"""What release 0.2.0 wrote to stored/0.2.0/routes by this file: checkpoints of each kind of method, and pickles."""

import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np

import torch_erm as erm

FOLDER = Path(__file__).parent / "stored" / "0.2.0" / "routes"
X = np.sin(np.arange(1.0, 73.0) ** 2).reshape(24, 3)
WIDE = np.sin(np.arange(1.0, 801.0) ** 2).reshape(10, 80)
Y = np.arange(24) % 3
NEWTON = {"method": "newton"}
# Each has a problem, the settings, and the most epochs of the solve that was stored.
JOBS = {
    "normal-equations": (erm.Problem(X + 1000, Y, loss="squared"), {}, 100),
    "row-space": (erm.Problem(WIDE, Y[:10] > 0, loss="hinge"), {}, 100),
    "screened-path": (erm.Problem(X, Y > 0, loss="logistic", l1=0.01), {}, 100),
    "chunked": (erm.Problem(X, Y, loss="multinomial"), NEWTON | {"backend": "torch"}, 1),
    "interior-point": (erm.Problem(X, Y > 0, loss="hinge", l1=0.01), NEWTON, 2),
    "smoothed": (erm.Problem(X, Y, loss="hinge", l1=0.01, box=(-1, 1)), NEWTON, 2),
    "per-output": (erm.Problem(X, Y, loss="logistic"), NEWTON, 1),
    "proximal-newton": (erm.Problem(np.c_[X, np.zeros((24, 9))], Y, loss="poisson", l1=0.001), NEWTON, 1),
}


def write():
    FOLDER.mkdir()
    warnings.simplefilter("ignore", erm.ConvergenceWarning)
    for name, (problem, settings, epochs) in JOBS.items():
        erm.solve(problem, checkpoint=FOLDER / name, max_epochs=epochs, seed=0, **settings)
    shapes = [{}, {"penalty_weight": [0, 1, 2]}, {"groups": [0, 0, 1], "l1": 0.01}]
    problems = [erm.Problem(X, Y, loss="logistic", sample_weight=1 + Y, **shape) for shape in shapes]
    narrow = erm.Problem(X, Y > 0, loss="logistic")
    with tempfile.TemporaryDirectory() as folder:
        erm.solve(narrow).save(Path(folder, "model"))
        models = [erm.LinearModel.load(Path(folder, "model"))]
    solved = [(problem, erm.solve(problem)) for problem in problems]
    objects = {"solved": solved, "chosen": erm.cross_validate(narrow, l2=[1, 0.1], seed=0), "models": models}
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))


if __name__ == "__main__":
    write()
