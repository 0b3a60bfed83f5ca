"""Without --all, fewer variants run, but no test and no row of a table is left out unless it is marked slow."""

import pytest

from cases import ROOT
from processes import python

GRIDS = """
import pytest

@pytest.fixture(params="XY")
def form(request):
    return request.param

@pytest.mark.parametrize(("a", "b"), [("p", "q"), ("p", "r"), ("s", "q"), ("s", "r")])
@pytest.mark.parametrize("c", "123")
def test_grid(form, a, b, c): ...

@pytest.mark.parametrize("c", "123")
def test_table(c): ...

def test_single(): ...

@pytest.mark.slow
def test_slow(): ...

@pytest.mark.slow(every=2)
@pytest.mark.parametrize("c", "123")
def test_sampled(c): ...
"""


@pytest.fixture
def collected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = slow")
    (tmp_path / "conftest.py").write_text((ROOT / "tests" / "conftest.py").read_text())
    (tmp_path / "test_grids.py").write_text(GRIDS)

    def collect(*arguments):
        lines = python("import pytest; pytest.main()", "--collect-only", "-q", *arguments).stdout.splitlines()
        return [line.partition("::test_")[2] for line in lines if "::" in line]

    return collect


def test_a_quick_run_has_every_row_of_every_table(collected):
    names = collected()
    assert names[4:] == ["table[1]", "table[2]", "table[3]", "single", "sampled[1]", "sampled[3]"]
    forms, numbers, *pairs = zip(*(name[5:-1].split("-") for name in names[:4]), strict=True)
    assert (set(forms), set(numbers), len(set(zip(*pairs, strict=True)))) == (set("XY"), set("123"), 4)


def test_a_named_file_keeps_its_grids_and_all_keeps_everything(collected):
    assert (len(collected("test_grids.py")), len(collected("--all"))) == (24 + 3 + 1 + 2, 24 + 3 + 1 + 1 + 3)
