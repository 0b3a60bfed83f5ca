"""Checkpoints of a solve, on one process or many."""

from __future__ import annotations

import time
from pathlib import Path

import torch

from .. import _checks
from .._files import FilePath, read_file, write_file
from .._problem import Problem
from ._run import Run

CHECKPOINT_VERSION = 1


class Checkpoints:
    """Each rank writes ``epoch-E.rank-R-of-N.pt`` atomically, and deletes its older files only once all ranks have.

    So whenever a process dies, there is an epoch for which every rank has its file. The folder need not be shared.
    """

    def __init__(self, folder: FilePath, seconds: float, problem: Problem) -> None:
        self.folder, self.seconds, self.problem = Path(folder), _checks.real("checkpoint_seconds", seconds), problem
        self.folder.mkdir(parents=True, exist_ok=True)
        self._suffix = f"rank-{problem._rank}-of-{problem._world_size}.pt"
        self._saved_at, self._saved_epoch = time.monotonic(), -1
        for path in self.folder.glob("epoch-*.rank-*-of-*.pt"):
            if not path.name.endswith(f"-of-{problem._world_size}.pt"):
                raise ValueError(f"{path} is from a solve on another number of ranks than {problem._world_size}.")

    def resume(self, run: Run) -> bool:
        """Load the latest epoch that every rank has, and tell whether there was one."""
        everyone = self.problem._gather_from_ranks(self._own_epochs())
        common = set.intersection(*map(set, everyone))
        if not common:
            # A first checkpoint that was cut short leaves some ranks with one file. Anything else would be lost.
            if max(map(len, everyone)) > 1 or len(set().union(*everyone)) > 1:
                raise ValueError(f"the ranks' files in {self.folder} have no epoch in common: {everyone}.")
            self._delete_all_but(None)
            return False
        with self.problem._on_every_rank():
            state = read_file(self._path(max(common)), "checkpoint", CHECKPOINT_VERSION)
            if not self.problem._has_fingerprint(state["fingerprint"]):
                raise ValueError(f"the checkpoint in {self.folder} is of another problem. Name another folder.")
            if not run.may_switch and (stored := state["method"]) != run.method:
                raise ValueError(f"the checkpoint in {self.folder} is of method={stored!r}, not {run.method!r}.")
        run.load_state_dict(state)
        self._saved_epoch = run.epoch
        self._delete_all_but(run.epoch)
        return True

    def save_if_due(self, run: Run) -> None:
        is_due = time.monotonic() - self._saved_at >= self.seconds
        if self.problem._sum_over_ranks(torch.tensor(float(is_due))):
            self.save(run)

    def save(self, run: Run) -> None:
        if run.epoch == self._saved_epoch:
            return
        state = {"fingerprint": self.problem._fingerprint(), **run.state_dict()}
        with self.problem._on_every_rank():
            write_file(self._path(run.epoch), "checkpoint", CHECKPOINT_VERSION, state)
        self._delete_all_but(run.epoch)
        self._saved_at, self._saved_epoch = time.monotonic(), run.epoch

    def _path(self, epoch: int) -> Path:
        return self.folder / f"epoch-{epoch}.{self._suffix}"

    def _own_epochs(self) -> list[int]:
        names = (path.name.removeprefix("epoch-").split(".")[0] for path in self.folder.glob(f"epoch-*.{self._suffix}"))
        return sorted(int(name) for name in names if name.isdigit())

    def _delete_all_but(self, kept: int | None) -> None:
        stale = [self._path(epoch) for epoch in self._own_epochs() if epoch != kept]
        for path in (*stale, *self.folder.glob(f".epoch-*.{self._suffix}.*.partial")):
            path.unlink(missing_ok=True)
