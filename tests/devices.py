"""Runs a test on a GPU where there is one, and otherwise on the simulated device, in a process kept for that."""

import concurrent.futures
import functools
import importlib
import inspect
import multiprocessing
import os
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import interpreter
import processes
import simulated

HAS_GPU = torch.cuda.is_available()


def _prepare():
    processes.use_one_thread()
    interpreter.speed_up()


@functools.cache
def _process():
    # Beside a GPU, the fork server has imported Triton to compile, and it is too late to have it interpret.
    context = multiprocessing.get_context("spawn") if HAS_GPU else processes.context()
    return concurrent.futures.ProcessPoolExecutor(1, context, _prepare)


def _simulate(module, name, form, folder, arguments):
    os.chdir(folder)
    torch.manual_seed(0)
    test = getattr(importlib.import_module(module), name).body
    with simulated.simulation(**form) as device, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Sparse (CS. tensor support|invariant checks)")
        try:
            test(device, **arguments)
        except pytest.skip.Exception as reason:
            return str(reason)
        except pytest.fail.Exception as failure:
            raise AssertionError(str(failure)) from None
    return None


def on_a_device(*, interpreted=True, counted=False, like_mps=False):
    """The test's first argument is the device. One that is ``counted`` or ``like_mps`` gets the simulated one."""
    form = {"interpreted": interpreted, "like_mps": like_mps}

    def decorate(body):
        def test(**arguments):
            pytest.importorskip("triton")
            if HAS_GPU and not (counted or like_mps):
                return body(torch.device("cuda", 0), **arguments)
            if not simulated.IS_POSSIBLE:
                pytest.skip("this torch cannot simulate a device")
            task = _simulate, body.__module__, body.__name__, form, os.getcwd(), arguments
            # The process is started within this, and so interprets the kernels beside a real GPU too.
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("TRITON_INTERPRET", "1")
                outcome = _process().submit(*task)
            return pytest.skip(reason) if (reason := outcome.result()) else None

        test.__signature__ = inspect.Signature(list(inspect.signature(body).parameters.values())[1:])
        test.body = body
        return test

    return decorate


def sent(X, device):
    """Return an array, or a SciPy matrix, as a tensor there."""
    if not scipy.sparse.issparse(X):
        return torch.tensor(X, device="cpu").to(device)
    entries = X.tocoo()
    places = np.stack([entries.row, entries.col])
    return torch.sparse_coo_tensor(places, entries.data, X.shape, device=device, check_invariants=False)
