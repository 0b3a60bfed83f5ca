"""The choice of a back end."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import warnings
from typing import cast

import torch

from .interface import Backend

_PACKAGES = {"numba": "cpu", "triton": "gpu", "torch": "reference"}


def get_backend(name: str, device: torch.device) -> Backend:
    """Return the named back end, or raise if it cannot serve ``device``. ``"auto"`` picks one by device."""
    if name == "auto":
        name = _default_for(device.type)
    if name not in _PACKAGES:
        raise ValueError(f"backend={name!r} is unknown; choose from {['auto', *_PACKAGES]}.")
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' needs data on the CPU, but it is on {device}.")
    if name == "triton":
        if not _has_triton():
            raise ImportError("backend='triton' needs Triton: install torch-erm[triton].")
        from .gpu import launching

        if device.type != "cuda" and not (device.type == "cpu" and launching.IS_INTERPRETED):
            raise ValueError(
                f"backend='triton' needs data on a CUDA or ROCm device, but it is on {device}. "
                "To run its kernels slowly on the CPU, set TRITON_INTERPRET=1 before Triton is imported."
            )
    return _load(name)


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _load(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f".{_PACKAGES[name]}", __package__))


@functools.cache
def _default_for(device_type: str) -> str:
    if device_type == "cpu":
        return "numba"
    # ROCm devices call themselves cuda too.
    if device_type == "cuda" and _has_triton():
        return "triton"
    cause = "Triton is not installed" if device_type == "cuda" else f"there are no kernels for {device_type} devices"
    warnings.warn(f"{cause}, so slower plain torch is used. Pass backend='torch' to silence this.", stacklevel=2)
    return "torch"
