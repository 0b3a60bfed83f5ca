"""Every code block in the README and the docs runs. A page's blocks run in order, and share their names."""

import re
import shlex

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import dump_svmlight_file
from torch.utils.data import DataLoader, TensorDataset

import torch_erm as erm
from cases import first_release
from devices import on_a_device
from ranks import results
from test_interface import PAGES
from torch_erm.cli import main

ON_THE_HOST_ALONE = {
    "distributed.md": "gloo and DistributedDataParallel do not know the simulated device",
    "trainers.md": "the Trainer chooses its own device",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_python(rank, world_size, page):
    names = {"__name__": "docs"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    return len(names)


def run_page(page):
    if page.name == "distributed.md":
        assert min(results(run_python, 2, page)) > 2
    else:
        run_python(0, 1, page)
    for line in (line for block in blocks(page, "sh") for line in block.splitlines()):
        program, *arguments = shlex.split(line, comments=True)
        # ./dev is what runs these tests.
        assert program == "./dev" or (program == "torch-erm" and main(arguments) == 0), line


@pytest.fixture(autouse=True)
def _beside_data_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("train.txt", "test.txt"):
        dump_svmlight_file(*erm.make_uneven_rows(200, 10, density=0.5, seed=0), name, zero_based=False)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@on_a_device(interpreted=False)
def test_code_blocks_run_with_every_tensor_on_a_device(device, page):
    if page.name in ON_THE_HOST_ALONE:
        pytest.skip(ON_THE_HOST_ALONE[page.name])
    with device:
        assert run_python(0, 1, page) > 2


def test_the_readmes_diff_changes_one_line_and_both_loops_learn():
    lines = blocks(PAGES[0], "diff")[0].splitlines()
    assert sum(line.startswith("+") for line in lines) == 1
    for left_out in "+-":
        X = torch.randn(512, 4)
        model, dataset = torch.nn.Linear(4, 2), TensorDataset(X, (X[:, 0] > 0).long())
        names = {"erm": erm, "F": F, "DataLoader": DataLoader, "model": model, "dataset": dataset, "epochs": 5}
        code = "\n".join(line[1:] for line in lines if not line.startswith(left_out))
        exec(code, names | {"optimizer": torch.optim.Adam(model.parameters(), 0.1)})
        assert F.cross_entropy(model(X), dataset.tensors[1]) < 0.25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page):
    run_page(page)
    fences = re.findall(r"^```(.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert set(fences[::2]) <= {"python", "sh", "text", "diff"}


def test_the_first_releases_pages_run_unchanged(tmp_path):
    pages = sorted(first_release(tmp_path).rglob("*.md"))
    assert len(pages) == 13
    for page in pages:
        run_page(page)
