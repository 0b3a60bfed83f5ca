"""The choice of a back end."""

from __future__ import annotations

import functools
import importlib
import warnings
from typing import cast

import torch

from .interface import Backend

_PACKAGES = {"numba": "cpu", "torch": "reference"}


def get_backend(name: str, device: torch.device) -> Backend:
    """Return the named back end, or raise if it cannot serve ``device``. ``"auto"`` picks one by device."""
    if name == "auto":
        name = _default_for(device.type)
    if name not in _PACKAGES:
        raise ValueError(f"backend={name!r} is unknown; choose from {['auto', *_PACKAGES]}.")
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' needs data on the CPU, but it is on {device}.")
    return _load(name)


@functools.cache
def _load(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f".{_PACKAGES[name]}", __package__))


@functools.cache
def _default_for(device_type: str) -> str:
    if device_type == "cpu":
        return "numba"
    warnings.warn(
        f"there are no compiled kernels for {device_type} devices, so plain torch operations are used, which is "
        "slower. Pass backend='torch' to silence this.",
        stacklevel=2,
    )
    return "torch"
