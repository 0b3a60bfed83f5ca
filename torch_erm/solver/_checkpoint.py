"""Checkpoints of a solve, on one process or many."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._certificate._gap import rounding_allowance
from .._core._chunks import evaluated
from .._core._fingerprint import Fingerprint
from .._core._objective import Objective, Start
from .._support import _arrays, _checks
from .._support._arrays import Values
from .._support._files import FilePath, read_file, require_writable, write_file
from ..optim._state_format import own_state
from ._presolve import Presolved
from ._result import Record

CHECKPOINT_VERSION = 3


class Snapshot(NamedTuple):
    """A driver's state, in the variables after presolve.

    Attributes:
        method, algorithm: The running method's name in ``solve``, and in the plan.
        state: That method's own; ``None`` if it was for other variables, or for another kind of device.
        abandoned: The methods that have handed over.
    """

    method: str
    algorithm: str
    state: dict[str, Any] | None
    route: list[str]
    abandoned: list[str]
    seed: int
    best: Start
    objective: float
    duals: Values | None
    is_strongly_regularised: bool
    first_stationarity: float
    gaps: list[float]
    history: list[Record]


class Checkpoints:
    """Each rank writes ``epoch-E.rank-R-of-N.pt`` atomically, and deletes its older files only once all ranks have.

    So whenever a process dies, there is an epoch for which every rank has its file. The folder need not be shared.
    """

    def __init__(self, folder: FilePath, seconds: float, objective: Objective) -> None:
        self.folder = Path(folder)
        self.seconds = _checks.real("checkpoint_seconds", seconds)
        self._objective = objective
        self._ranks = ranks = objective.ranks
        self.folder.mkdir(parents=True, exist_ok=True)
        self._suffix = f"rank-{ranks.rank}-of-{ranks.size}.pt"
        require_writable(self._path(0))
        self._saved_at = time.monotonic()
        self._saved_epoch = -1
        for path in self.folder.glob("epoch-*.rank-*-of-*.pt"):
            if not path.name.endswith(f"-of-{ranks.size}.pt"):
                raise ValueError(f"{path} is from a solve on another number of ranks than {ranks.size}.")

    def read(self) -> dict[str, Any] | None:
        """Return the latest epoch's file that every rank has, if any."""
        everyone = self._ranks.gather(self._own_epochs())
        common = set.intersection(*map(set, everyone))
        if not common:
            # A first checkpoint that was cut short leaves some ranks with one file. Anything else would be lost.
            if max(map(len, everyone)) > 1 or len(set().union(*everyone)) > 1:
                raise ValueError(f"the ranks' files in {self.folder} have no epoch in common: {everyone}.")
            self._delete_all_but(None)
            return None
        with self._ranks.together():
            state = _migrated(read_file(self._path(max(common)), "checkpoint", CHECKPOINT_VERSION))
            if not Fingerprint(state["fingerprint"], state["digest"]).matches(self._objective):
                raise self._foreign()
        return state

    def require_method(self, state: dict[str, Any], method: str) -> None:
        if (stored := state["method"]) != method:
            raise ValueError(f"the checkpoint in {self.folder} is of method={stored!r}, not {method!r}.")

    def snapshot_of(self, state: dict[str, Any], presolved: Presolved, objective: Objective) -> Snapshot:
        """Check what ``read`` has returned against ``objective``, which is after presolve, and delete older files."""
        best = self._best_of(state, presolved)
        duals = None if state["duals"] is None else _arrays.contiguous(objective.own(state["duals"]))
        if duals is not None and duals.shape != (objective.num_examples, objective.num_outputs):
            raise self._foreign()
        if state["digest"] is None:
            value = evaluated(objective, *best).objective
            if not abs(value - state["objective"]) <= 1e-6 * abs(value) + rounding_allowance(objective, value):
                raise self._foreign()
        is_usable = state["view"] == presolved.digest and state["on_host"] == objective.data.on_host
        history = [Record(*record) for record in state["history"]]
        self._saved_epoch = history[-1].epoch
        self._delete_all_but(self._saved_epoch)
        stored = Snapshot(*(state[name] for name in Snapshot._fields))
        return stored._replace(best=best, duals=duals, history=history, state=stored.state if is_usable else None)

    def is_due(self) -> bool:
        return self._ranks.any(time.monotonic() - self._saved_at >= self.seconds)

    def save(self, snapshot: Snapshot, presolved: Presolved) -> None:
        if (epoch := snapshot.history[-1].epoch) == self._saved_epoch:
            return
        numbers, digest = Fingerprint.of(self._objective)
        state = snapshot._asdict() | {
            "fingerprint": numbers,
            "digest": digest,
            "view": presolved.digest,
            "on_host": presolved.objective.data.on_host,
            "features": None if presolved.features is None else torch.from_numpy(presolved.features),
            "best": [_arrays.as_tensor(part).clone() for part in snapshot.best],
            "users_bias": _arrays.as_tensor(presolved.backward(snapshot.best).bias).clone(),
            "duals": None if snapshot.duals is None else _arrays.as_tensor(snapshot.duals),
            "history": [list(record) for record in snapshot.history],
        }
        with self._ranks.together():
            write_file(self._path(epoch), "checkpoint", CHECKPOINT_VERSION, state)
        self._delete_all_but(epoch)
        self._saved_at = time.monotonic()
        self._saved_epoch = epoch

    def _best_of(self, state: dict[str, Any], presolved: Presolved) -> Start:
        (weight, bias), features, k = state["best"], state["features"], self._objective.num_outputs
        if (weight.shape, bias.shape) != ((presolved.width if features is None else len(features), k), (k,)):
            raise self._foreign()
        if state["view"] == presolved.digest:
            return presolved.objective.own_start(Start(weight, bias))
        wide = weight if features is None else weight.new_zeros(presolved.width, k).index_copy_(0, features, weight)
        return presolved.forward(Start(wide, state["users_bias"]))

    def _foreign(self) -> ValueError:
        return ValueError(f"the checkpoint in {self.folder} is of another problem. Name another folder.")

    def _path(self, epoch: int) -> Path:
        return self.folder / f"epoch-{epoch}.{self._suffix}"

    def _own_epochs(self) -> list[int]:
        names = (path.name.removeprefix("epoch-").split(".")[0] for path in self.folder.glob(f"epoch-*.{self._suffix}"))
        return sorted(int(name) for name in names if name.isdigit())

    def _delete_all_but(self, kept: int | None) -> None:
        stale = [self._path(epoch) for epoch in self._own_epochs() if epoch != kept]
        for path in (*stale, *self.folder.glob(f".epoch-*.{self._suffix}.*.partial")):
            path.unlink(missing_ok=True)


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint of any version as the newest has it."""
    if state["version"] < 2:
        state = _as_version_2(state)
    return _as_version_3(state) if state["version"] < 3 else state


def _as_version_3(state: dict[str, Any]) -> dict[str, Any]:
    is_newton = state["method"] == "newton"
    algorithm = _newton_algorithm(state["state"]) if is_newton else state["method"]
    return state | {
        "algorithm": algorithm,
        "route": [algorithm],
        "abandoned": ["sdca"] if is_newton else [],
        "on_host": state.get("on_host", True),
        "is_strongly_regularised": state["is_faint"],
        "gaps": state["estimates"],
    }


def _newton_algorithm(state: dict[str, Any]) -> str:
    """Tell from its keys which method has left this state. With any other name, a solve goes on from the weights."""
    if "interior" in state:
        return "interior_point"
    if state.get("outputs"):
        return _newton_algorithm(state["outputs"][0]).removeprefix("smoothed_") + "_per_output"
    if "moved" not in state:
        return "newton"
    return "smoothed_" * ("shift" in state) + ("lbfgs" if "rows" in state else "proximal_newton")


def _as_version_2(state: dict[str, Any]) -> dict[str, Any]:
    objective, _, _, first_stationarity, _ = state["numbers"]
    if state["method"] == "newton":
        of_method = own_state(state["optimizer"])["memory"]
    else:
        of_method = {"optimizer": state["optimizer"], "params": state["params"]}
    return state | {
        "digest": None,
        "view": "",
        "features": None,
        "users_bias": state["best"][1],
        "state": of_method,
        "objective": objective,
        "duals": None,
        "is_faint": False,
        "first_stationarity": first_stationarity,
    }
