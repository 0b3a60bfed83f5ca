"""``train``, ``predict`` and ``advise``."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import json
import math
import os
import sys
import warnings
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from torch_erm_kernels.interface import Array

from .._core._model import LinearModel
from .._core._problem import Problem
from .._logging import TensorBoardLogger
from .._support._files import replacing, require_writable
from ..errors import ConvergenceWarning
from ..solver._cross_validation import cross_validate
from ..solver._result import Result
from ..solver._solve import solve
from ..theory import _advice
from ._input import numbers_in, read_data, read_problem


def train(options: argparse.Namespace) -> int:
    _require_writable(
        options.model,
        inputs=[options.data, options.offset, options.penalty_weight, options.groups, options.lower, options.upper],
    )
    require_writable(options.model)
    if options.cv is not None and options.l1 != "auto" and (options.l2, options.C) != (None, None):
        raise ValueError("--cv chooses l2, so leave out --l2 and -C; or give --l1 auto to choose l1.")
    problem, zero_based = read_problem(options)
    with contextlib.ExitStack() as stack, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        logger = None
        if options.logdir:
            from torch.utils.tensorboard import SummaryWriter

            logger = TensorBoardLogger(stack.enter_context(SummaryWriter(options.logdir)))
        passed = {
            name: getattr(options, name) for name in ("tol", "method", "seed", "max_epochs", "max_bytes", "checkpoint")
        }
        result, choice = _fitted(problem, options, logger=logger, progress=sys.stderr.isatty(), **passed)
    dataclasses.replace(result, zero_based=zero_based).save(options.model)
    last = result.history[-1]
    summary = {
        "examples": problem.num_examples,
        "features": problem.num_features,
        "classes": None if problem.classes is None else [_tidy(label) for label in problem.classes.tolist()],
        "loss": problem.loss.name,
        "l2": result.l2,
        "l1": result.l1,
        **choice,
        "method": result.method,
        "route": list(result.route) if options.json else " > ".join(result.route),
        "epochs": last.epoch,
        "seconds": round(last.seconds, 3),
        "objective": result.objective,
        "gap": result.gap,
        "converged": result.converged,
        "nonzero_weights": int(result.weight.count_nonzero()),
        "model": options.model,
    }
    _report(summary, options.json, sys.stdout)
    for warning in caught:
        print(f"torch-erm: warning: {warning.message}", file=sys.stderr)
    return 0 if result.converged else 3


def _fitted(problem: Problem, options: argparse.Namespace, **settings: Any) -> tuple[Result, dict[str, Any]]:
    """Return the model, and what the summary has to say of its choice."""
    if options.cv is None:
        return solve(problem, **settings), {}
    grid: Any = {"l1" if options.l1 == "auto" else "l2": "auto"}
    score = "accuracy" if problem.loss.is_classification and not problem.is_multilabel else "loss"
    chosen = cross_validate(problem, folds=options.cv, score=score, **grid, **settings)
    return chosen.result, {"folds": options.cv, f"held_out_{score}": abs(float(chosen.scores[:, chosen.best].mean()))}


def predict(options: argparse.Namespace) -> int:
    to_file = options.output not in (None, "-")
    if to_file:
        _require_writable(options.output, inputs=[options.data, options.model, options.offset])
    model = LinearModel.load(options.model)
    if model.classes is None and len(model.weight) > 1:
        raise ValueError("the model has several targets, which a LIBSVM file cannot hold; use it from Python.")
    X, y, _ = read_data(options, model)
    offset = numbers_in(options.offset)
    predictions = model.predict(X, offset)
    if model.is_multilabel:
        labels = [np.flatnonzero(row).tolist() for row in predictions]
        lines = [",".join(map(str, row)) for row in labels]
    else:
        labels = [_tidy(label) for label in predictions.tolist()]
        lines = [str(label) for label in labels]
    probabilities = model.predict_proba(X, offset).tolist() if options.probabilities else None
    if probabilities is not None:
        lines = [" ".join([line, *(f"{p:.6g}" for p in row)]) for line, row in zip(lines, probabilities, strict=True)]
    summary: dict[str, Any] = {"examples": X.shape[0]}
    if options.probabilities and model.classes is not None:
        summary["probability_columns"] = [_tidy(label) for label in model.classes.tolist()]
    if model.classes is None:
        summary["mean_squared_error"] = float(np.mean((predictions - y) ** 2))
    elif model.is_multilabel:
        summary |= _label_scores(predictions, y)
    elif model.classes.dtype.kind in "biuf":
        summary["accuracy"] = float(np.mean(predictions == y))
        if unknown := int(np.count_nonzero(~np.isin(y, model.classes))):
            summary["labels_unknown_to_the_model"] = unknown
    if to_file:
        _write_lines(Path(options.output), lines)
    elif options.json:
        summary["predictions"] = labels
        summary |= {} if probabilities is None else {"probabilities": probabilities}
    else:
        print("\n".join(lines))
    _report(summary, options.json, sys.stdout if to_file or options.json else sys.stderr)
    return 0


def _label_scores(predictions: Array, y: Any) -> dict[str, float]:
    """A label that the model lacks counts as missed."""
    predicted, given = predictions.sum(1), np.diff(y.indptr)
    y.resize(predictions.shape)
    hits = np.asarray(y.multiply(predictions).sum(1)).ravel()
    is_right = (hits == predicted) & (hits == given)
    return {"accuracy": float(is_right.mean()), "micro_f1": float(2 * hits.sum() / max((predicted + given).sum(), 1))}


def advise(options: argparse.Namespace) -> int:
    advice = _advice.advise(read_problem(options)[0])
    if options.json:
        _report(dataclasses.asdict(advice), True, sys.stdout)
    else:
        print(advice)
    return 0


def _require_writable(path: str, inputs: list[str | None]) -> None:
    """Fail before the work, not after it."""
    target = Path(path)
    if target.exists() and any(source and os.path.exists(source) and target.samefile(source) for source in inputs):
        raise ValueError(f"{path} is also an input, and would be overwritten.")
    if target.is_dir() or not os.access(target if target.exists() else target.resolve().parent, os.W_OK):
        raise ValueError(f"{path} cannot be written: it is a folder, or its folder is missing or read-only.")


def _write_lines(path: Path, lines: list[str]) -> None:
    text = "\n".join(lines) + "\n"
    # A device or a pipe cannot be replaced, nor can a file in a read-only folder.
    is_stream = path.exists() and (not path.is_file() or path.absolute().parts[1] in ("dev", "proc"))
    if is_stream or not os.access(path.resolve().parent, os.W_OK):
        path.write_text(text, encoding="utf-8")
        return
    with replacing(path) as file:
        file.write(text.encode())


def _tidy(label: Any) -> Any:
    """Write whole numbers as a LIBSVM file does, without a decimal point."""
    return int(label) if isinstance(label, float) and label.is_integer() and abs(label) < 2**53 else label


def _report(summary: dict[str, Any], as_json: bool, stream: TextIO) -> None:
    if as_json:
        finite = {key: None if value == math.inf else value for key, value in summary.items()}
        print(json.dumps(finite), file=stream)
        return
    for key, value in summary.items():
        if value is not None:
            text = f"{value:.10g}" if isinstance(value, float) else str(value)
            print(f"{key.replace('_', ' ') + ':':<19} {text if len(text) < 200 else text[:200] + ' ...'}", file=stream)
