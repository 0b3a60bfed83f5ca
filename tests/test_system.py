"""Processes and disks: forks, the kernels' cache, few cores, and files that cannot be written or read."""

import errno
import os
import stat
import sys
import zipfile

import numpy as np
import pytest
import torch

import stored_formats
import torch_erm as erm
from cases import small_data
from processes import python
from torch_erm.cli import main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, affinity and limits on file sizes")
TRAINING = "".join(f"{j % 2} 1:{j % 2 + j / 100} 2:{j % 7}\n" for j in range(400))
# Python ignores SIGXFSZ, so a write beyond the limit fails as on a full disk.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))\n"
# Two small kernels, in the precision that is named.
PRODUCT = """
import sys, numpy as np, torch_erm as erm
from numba.core import event
with event.install_recorder("numba:compile") as compilations:
    total = erm.MatrixDataset(np.eye(3, dtype=sys.argv[1]))[1][0].sum()
print(float(total), len(compilations.buffer) > 0)
"""


def test_a_forked_child_solves_and_predicts():
    script = """
import multiprocessing, numpy as np, torch, torch_erm as erm
torch.set_num_threads(2)
X = np.random.default_rng(0).standard_normal((20_000, 30))
problem = erm.Problem(X, X[:, 0] > 0, loss="logistic")
def accuracy(seed):
    return np.mean(erm.solve(problem, seed=seed).predict(X) == (X[:, 0] > 0))
accuracy(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map_async(accuracy, [0, 1]).get(60), accuracy(0), torch.get_num_threads())
"""
    *accuracies, threads = map(float, python(script).stdout.split())
    assert (min(accuracies) > 0.99, len(accuracies), threads) == (True, 3, 2)


def test_a_pinned_process_solves_on_one_thread_and_keeps_its_setting():
    script = """
import os, numpy as np, torch, torch_erm as erm
torch.set_num_threads(8)
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
X = np.random.default_rng(0).standard_normal((20_000, 60))
solve, seen, factor = erm.solve, set(), torch.linalg.cholesky_ex
torch.linalg.cholesky_ex = lambda matrix: (seen.add(torch.get_num_threads()), factor(matrix))[1]
before = len(os.listdir("/proc/self/task"))
solve(erm.Problem(X, X[:, 0] > 0, loss="logistic"))
print(*seen, torch.get_num_threads(), len(os.listdir("/proc/self/task")) <= before)
"""
    assert python(script).stdout.split() == ["1", "8", "True"]


def test_cache_entries_stand_alone_and_a_bad_one_is_compiled_again(tmp_path):
    def run(dtype):
        return python(PRODUCT, dtype, NUMBA_CACHE_DIR=str(tmp_path)).stdout.split()

    assert run("float32") == ["1.0", "True"]
    (single,) = (path for path in tmp_path.rglob("*.nbc"))
    assert run("float64") == ["1.0", "True"]
    (double,) = set(tmp_path.rglob("*.nbc")) - {single}
    # What two processes at once did to a cache with an index: one signature's code under the other's name.
    single.write_bytes(double.read_bytes())
    assert [run("float32"), run("float32")] == [["1.0", "True"], ["1.0", "False"]]


def test_every_source_of_the_kernels_names_the_cache():
    from torch_erm_kernels.cpu import cache

    assert {"interface.py", "losses.py", "rows.py"} <= {path.name for path in cache.SOURCES}


@pytest.mark.parametrize("cause", ["full disk", "NUMBA_DISABLE_JIT"])
def test_kernels_run_without_a_cache_or_with_the_jit_off(cause, tmp_path):
    script = PRODUCT + "print(erm.solve(erm.Problem(np.eye(4), [0, 1, 0, 1], loss='hinge'), method='sdca').converged)"
    if cause == "full disk":
        done = python(FULL_DISK + PRODUCT, "float32", NUMBA_CACHE_DIR=str(tmp_path))
        assert (done.stdout.split(), [path for path in tmp_path.rglob("*") if path.is_file()]) == (["1.0", "True"], [])
    else:
        done = python(script, "float32", NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
        assert done.stdout.split() == ["1.0", "True", "True"], done.stderr


@pytest.mark.parametrize(
    "command",
    [
        "train data model",
        "train data new --checkpoint saved",
        "train data model --logdir logs",
        "predict data model out",
    ],
)
def test_a_full_disk_gives_one_line_and_keeps_old_files(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").write_text(TRAINING)
    assert (main(["train", "data", "model"]), main(["predict", "data", "model", "out"])) == (0, 0)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = python(FULL_DISK + "import sys, torch_erm.cli; sys.exit(torch_erm.cli.main())", *command.split())
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert os.strerror(errno.EFBIG) in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_replaced_keeps_its_mode(mode, tmp_path):
    (tmp_path / "model").touch()
    (tmp_path / "model").chmod(mode)
    erm.solve(stored_formats.problem()).save(tmp_path / "model")
    assert stat.S_IMODE((tmp_path / "model").stat().st_mode) == mode


@pytest.mark.parametrize("target", ["/proc/model", "pipe"])
def test_a_model_that_cannot_be_written_fails_before_the_data_is_read(target, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("pipe")
    assert main(["train", "absent.txt", target]) == 1
    assert target in capsys.readouterr().err


def test_a_model_may_have_the_longest_name(tmp_path):
    erm.solve(stored_formats.problem()).save(tmp_path / ("m" * 255))
    assert erm.LinearModel.load(tmp_path / ("m" * 255)).num_features == 3


def test_a_new_checkpoint_is_on_disk_before_the_old_one_goes(tmp_path, monkeypatch):
    listings, fsync = [], os.fsync

    def record(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            listings.append(sorted(path.name[:7] for path in tmp_path.glob("*.pt")))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", record)
    erm.solve(stored_formats.problem(), method="newton", tol=1e-12, checkpoint=tmp_path, checkpoint_seconds=0)
    assert listings[:2] == [["epoch-1"], ["epoch-1", "epoch-2"]]


def test_no_flipped_bit_loads_another_model(tmp_path):
    original = stored_formats.FOLDER / "0.1.0" / "model.pt"
    expected, content = erm.LinearModel.load(original), original.read_bytes()
    with zipfile.ZipFile(original) as archive:
        headers = [
            entry.header_offset + place
            for entry in archive.infolist()
            if "/data/" in entry.filename
            for place in range(30)
        ]
        records = [
            content.rindex(entry.filename.encode()) - 46 for entry in archive.infolist() if "/data/" in entry.filename
        ]
    refused = set()
    for place in (*headers, *(start + offset for start in records for offset in range(46))):
        for bit in range(8):
            (tmp_path / "model").write_bytes(
                content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]
            )
            try:
                model = erm.LinearModel.load(tmp_path / "model")
            except erm.FormatError:
                refused.add((place, bit))
            else:
                assert torch.equal(model.weight, expected.weight), (place, bit)
                assert torch.equal(model.bias, expected.bias), (place, bit)
    # The bit that calls an entry a folder.
    assert {(start + 38, 4) for start in records} <= refused


@pytest.mark.skipif(not hasattr(torch.serialization, "set_crc32_options"), reason="this torch has no such settings")
def test_torchs_settings_do_not_spoil_a_model(tmp_path):
    from torch.utils.serialization import config

    result = erm.solve(stored_formats.problem())
    with config.patch({"save.compute_crc32": False, "load.mmap": True}):
        result.save(tmp_path / "model")
        assert not torch.serialization.get_crc32_options()
        # As the first release wrote it under that setting.
        torch.save(torch.load(tmp_path / "model", mmap=False), tmp_path / "unchecked")
        for name in ("model", "unchecked"):
            assert torch.equal(erm.LinearModel.load(tmp_path / name).weight, result.weight)
    with zipfile.ZipFile(tmp_path / "model") as archive:
        assert all(entry.CRC for entry in archive.infolist())


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs NumPy 2")
def test_labels_of_numpys_string_type_survive_a_file(tmp_path):
    X, y = small_data()
    result = erm.solve(erm.Problem(X, np.array(["no", "yes"], np.dtypes.StringDType())[y], loss="logistic"))
    result.save(tmp_path / "model")
    np.testing.assert_array_equal(erm.LinearModel.load(tmp_path / "model").predict(X), result.predict(X), strict=True)
