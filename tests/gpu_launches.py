"""Takes launches through Triton's own specialisation and compiler, to a driver that runs nothing.

Run it without TRITON_INTERPRET. It prints one JSON line for each kernel that is compiled.
"""

import json
import sys
from unittest import mock

import numpy as np
import torch
import triton
from torch.utils.data import DataLoader

import torch_erm as erm
from gpu_compilation import TARGETS, call_everything, spilled_bytes
from torch_erm_kernels import LossCode, gpu


def load_binary(name, binary, *_):
    print(json.dumps({"kernel": name, "spilled": spilled_bytes(binary)}))
    module, function, registers, spills, most_threads = 1, 1, 0, 0, 1024
    return module, function, registers, spills, most_threads


def an_epoch(X):
    model = erm.SparseLinear(X.shape[1], 20)
    with mock.patch("torch_erm._sparse_linear.get_backend", return_value=gpu):
        for (batch,) in DataLoader(erm.MatrixDataset(X.astype(np.float32)), 128, shuffle=True):
            model(batch).sum().backward()


def main(job, *arguments):
    driver = mock.Mock(**{"get_current_device.return_value": 0, "get_current_target.return_value": TARGETS["sm_80"]})
    driver.utils.load_binary = load_binary
    driver.utils.get_device_properties.return_value = {"max_shared_mem": 100_000}
    triton.runtime.driver.set_active(driver)
    torch.manual_seed(0)
    if job == "classes":
        for in_runs in (False, True):
            call_everything(LossCode.MULTINOMIAL, torch.float32, torch.float64, torch.int32, 5000, 1, in_runs=in_runs)
    else:
        an_epoch(
            erm.load_libsvm(*arguments)[0]
            if job == "news20"
            else erm.make_uneven_rows(3001, 640, density=0.1, seed=0)[0]
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
