"""Reads the files that the command line names."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torch_erm_kernels.interface import Array

from .._core._model import LinearModel
from .._core._problem import Problem
from ..data._libsvm import read_libsvm
from ..errors import FormatError
from ..losses._names import l2_from_cost, with_quantile


def read_data(options: argparse.Namespace, model: LinearModel | None = None) -> tuple[Any, Any, bool]:
    """Return the rows, the labels, and whether indices start at 0. A model sets the width and the default base."""
    path, width = options.data, None if model is None else model.num_features
    known = None if model is None else model.zero_based
    zero_based = known if options.index_base is None else options.index_base == 0
    multilabel = getattr(options, "multilabel", False) if model is None else model.is_multilabel
    with contextlib.ExitStack() as stack:
        file: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if sys.stderr.isatty():
            size = os.fstat(file.fileno()).st_size or None
            file = stack.enter_context(tqdm.wrapattr(file, "read", size, desc="read", leave=False, delay=0.5))
        limits = options.max_index, options.max_line_bytes
        return read_libsvm(file, width, zero_based, np.float64, *limits, multilabel=multilabel)[:3]


def read_problem(options: argparse.Namespace) -> tuple[Problem, bool]:
    loss, chooses_l1 = with_quantile(options.loss, options.quantile), options.l1 == "auto"
    if chooses_l1 and getattr(options, "cv", None) is None:
        raise ValueError("--l1 auto needs train --cv K.")
    if options.multilabel and (loss.couples_outputs or not loss.is_classification):
        raise ValueError(f"--multilabel needs a loss for two classes, such as logistic, not {loss.name}.")
    extras = _extras(options)
    X, y, zero_based = read_data(options)
    if options.multilabel and y.shape[1] == 1:
        raise ValueError("--multilabel needs at least two labels, but the file has only the label 0.")
    l2 = options.l2 if options.C is None else l2_from_cost(loss, options.C, X.shape[0])
    l1, l2 = (0.0, l2 or 0.0) if chooses_l1 else (options.l1, l2)
    return Problem(X, y, loss=loss, l2=l2, l1=l1, fit_intercept=not options.no_intercept, **extras), zero_based


def numbers_in(path: str | None) -> Array | None:
    """Read numbers that blanks, commas or line breaks set apart."""
    if path is None:
        return None
    try:
        return np.array(_words_in(path), dtype=np.float64)
    except ValueError as error:
        raise FormatError(f"{path}: it must hold only numbers ({error}).") from None


def _words_in(path: str) -> list[str]:
    return Path(path).read_text(encoding="utf-8-sig").replace(",", " ").split()


def _limit(text: str | None) -> float | Array | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return numbers_in(text)


def _extras(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of ``Problem`` that only ``train`` has."""
    if not hasattr(options, "groups"):
        return {}
    if options.groups is not None and not options.l1:
        raise ValueError("--groups changes only the L1 term, so give --l1 too.")
    box = _limit(options.lower), _limit(options.upper)
    return {
        "penalty_weight": numbers_in(options.penalty_weight),
        "box": None if options.lower is None and options.upper is None else box,
        "groups": None if options.groups is None else _words_in(options.groups),
        "offset": numbers_in(options.offset),
    }
