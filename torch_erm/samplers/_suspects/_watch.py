"""A sampler's watch on its labels, from one epoch to the next."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from torch_erm_kernels.interface import Array

from ._record import Feedback, Record
from ._verdict import Verdict, judge, suspects_stand_apart, suspicion

# A sampler that gives this share of an epoch to labels that seem wrong says so.
_MANY_VISITS = 0.1
# Judging takes time, so for that warning it is done ever less often.
_EPOCHS_TO_WARN = (2, 4, 8, 16, 32, 64)


class LabelWatch:
    """Holds the record of the finished epochs.

    Attributes:
        trust: The examples' weights in the present epoch's objective, unless they are all 1.
    """

    def __init__(self, record: Record, trust: Array | None = None) -> None:
        self.trust = trust
        self._record = record
        self._verdict: Verdict | None = None

    def suspicion(self, feedback: Feedback) -> Array:
        """Rank the labels, with the ``feedback`` of the present epoch so far."""
        return suspicion(self._record.after(feedback, self.trust is not None))

    def finish_epoch(self, feedback: Feedback, skips: bool) -> None:
        self._record, self._verdict = self._record.after(feedback, self.trust is not None), None
        self.trust = self._judged().trust if skips else None

    def metrics(self, skips: bool) -> dict[str, float]:
        skipped = {"skipped_share": 0.0 if self.trust is None else 1 - float(self.trust.mean())} if skips else {}
        return {"wrong_label_share": self._judged().wrong_share, **skipped}

    def warning_of_skipping(self) -> str | None:
        """Return what to tell the user, if examples are skipped whose classes are not known."""
        if self.trust is None or self._record.classes.max() >= 0:
            return None
        return (
            "skip_suspects has scores but no classes, so it cannot tell a rare or hard kind of example from wrong "
            "labels, and may skip all of it. For a classifier, call sampler.track(logits, draw), or give update the "
            'result of cross_entropy(..., reduction="none") before backward() and without detach().'
        )

    def warning_of_visits(self, counts: Array) -> str | None:
        """Return what to tell the user, if many of an epoch's expected visits go to labels that seem wrong."""
        if self._record.scores.epochs not in _EPOCHS_TO_WARN:
            return None
        share, trust = self._judged()
        if trust is None or not suspects_stand_apart(self._record):
            return None
        if (visits := float(counts @ (1 - trust) / counts.sum())) < _MANY_VISITS:
            return None
        return (
            f"about {share:.0%} of the labels seem wrong, and they get {visits:.0%} of this epoch's visits. A model "
            "that underfits gives this impression too. Look at the examples with the highest sampler.suspicion(), or "
            "pass skip_suspects=True to train around them."
        )

    def state_dict(self) -> dict[str, Any]:
        # The trust is stored and not judged anew, so that a later release finishes the epoch as it was planned.
        trust = None if self.trust is None else torch.from_numpy(self.trust)
        return {"record": self._record.state_dict(), "trust": trust}

    @classmethod
    def from_state(cls, state: Mapping[str, Any] | None, count: int) -> LabelWatch:
        if state is None:
            return cls(Record.empty(count))
        trust = None if state["trust"] is None else state["trust"].numpy(force=True)
        return cls(Record.from_state(state["record"], count), trust)

    def _judged(self) -> Verdict:
        if self._verdict is None:
            self._verdict = judge(self._record)
        return self._verdict
