"""Every code block in the README and the docs runs. A page's blocks run in order, and share their names."""

import re
import shlex

import pytest
from sklearn.datasets import dump_svmlight_file

import torch_erm as erm
from ranks import results
from test_interface import PAGES
from torch_erm.cli import main


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_python(rank, world_size, page):
    names = {"__name__": "docs"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    return len(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("train.txt", "test.txt"):
        dump_svmlight_file(*erm.make_uneven_rows(200, 10, density=0.5, seed=0), name, zero_based=False)
    if page.name == "distributed.md":
        assert min(results(run_python, 2, page)) > 2
    else:
        run_python(0, 1, page)
    for line in (line for block in blocks(page, "sh") for line in block.splitlines()):
        program, *arguments = shlex.split(line, comments=True)
        # ./dev is what runs these tests.
        assert program == "./dev" or (program == "torch-erm" and main(arguments) == 0), line
    fences = re.findall(r"^```(.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert set(fences[::2]) <= {"python", "sh", "text"}
