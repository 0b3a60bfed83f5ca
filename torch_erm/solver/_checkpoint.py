"""Checkpoints of a solve, on one process or many."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from .._core._fingerprint import Fingerprint
from .._core._objective import Objective
from .._support import _checks
from .._support._files import FilePath, read_file, require_writable, write_file
from ..optim._state_format import own_state
from ._run import ForeignStateError, Run

CHECKPOINT_VERSION = 2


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

    def resume(self, run: Run) -> bool:
        """Load the latest epoch that every rank has, and tell whether there was one."""
        everyone = self._ranks.gather(self._own_epochs())
        common = set.intersection(*map(set, everyone))
        if not common:
            # A first checkpoint that was cut short leaves some ranks with one file. Anything else would be lost.
            if max(map(len, everyone)) > 1 or len(set().union(*everyone)) > 1:
                raise ValueError(f"the ranks' files in {self.folder} have no epoch in common: {everyone}.")
            self._delete_all_but(None)
            return False
        with self._ranks.together():
            state = _migrated(read_file(self._path(max(common)), "checkpoint", CHECKPOINT_VERSION))
            if not Fingerprint(state["fingerprint"], state["digest"]).matches(self._objective):
                raise self._foreign()
            if not run.is_automatic and (stored := state["method"]) != run.method_name:
                raise ValueError(f"the checkpoint in {self.folder} is of method={stored!r}, not {run.method_name!r}.")
        try:
            run.load_state_dict(state)
        except ForeignStateError:
            raise self._foreign() from None
        self._saved_epoch = run.epoch
        self._delete_all_but(run.epoch)
        return True

    def save_if_due(self, run: Run) -> None:
        if self._ranks.any(time.monotonic() - self._saved_at >= self.seconds):
            self.save(run)

    def save(self, run: Run) -> None:
        if run.epoch == self._saved_epoch:
            return
        numbers, digest = Fingerprint.of(self._objective)
        state = {"fingerprint": numbers, "digest": digest, **run.state_dict()}
        with self._ranks.together():
            write_file(self._path(run.epoch), "checkpoint", CHECKPOINT_VERSION, state)
        self._delete_all_but(run.epoch)
        self._saved_at = time.monotonic()
        self._saved_epoch = run.epoch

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
    """Return a checkpoint of any version as version 2 has it."""
    if state["version"] == CHECKPOINT_VERSION:
        return state
    objective, _, _, first_stationarity, earlier_passes = state["numbers"]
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
        "earlier_passes": earlier_passes,
    }
