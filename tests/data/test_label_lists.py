"""LIBSVM files with several labels for an example."""

import gzip
import io

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import torch_erm as erm
from ranks import results

LINES = "1,4,7 0:1 2:0.5\n 1:2\n0\n3, 1,1 qid:4 2:-1 # note\n"
ROWS = [[1, 0, 0.5], [0, 2, 0], [0, 0, 0], [0, 0, -1]]
LABELS = [[1, 4, 7], [], [0], [1, 3]]


def read(text, **options):
    return erm.load_libsvm(io.BytesIO(text.encode() if isinstance(text, str) else text), multilabel=True, **options)


@pytest.mark.parametrize(
    "coded", [str.encode, lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())]
)
@pytest.mark.parametrize("header", ["", "4 5 9\n", "\ufeff# made for a test\r\n\r\n 4\t5 9 \r\n"])
def test_lists_with_and_without_a_header(header, coded):
    X, Y = read(coded(header + LINES))
    assert (X.shape, Y.shape) == (((4, 5), (4, 9)) if header else ((4, 3), (4, 8)))
    assert X.toarray()[:, :3].tolist() == ROWS
    assert [np.flatnonzero(row).tolist() for row in Y.toarray()] == LABELS
    assert set(Y.data) == {1}


def test_a_header_settles_where_indices_start():
    assert read("1 3 2\n1 2:5\n")[0].toarray().tolist() == [[0, 0, 5]]
    assert read("1 3 2\n1 3:5\n")[0].toarray().tolist() == [[0, 0, 5]]
    assert [part.shape for part in read("1 3 2\n1 2:5\n", num_features=2, num_labels=7)] == [(1, 2), (1, 7)]


def test_what_scikit_learn_writes_over_several_blocks():
    X, Y = (scipy.sparse.random(9000, width, 0.3, "csr", random_state=width).ceil() for width in (40, 6))
    dump_svmlight_file(X, Y, file := io.BytesIO(), multilabel=True)
    rows, labels = read(file.getvalue())
    assert ((rows != X).nnz, (labels != Y).nnz) == (0, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"1 1:1\n{labels} 1:1\n", "line 2: .* is not a list of labels")
            for labels in ("1,", ",1", "-1", "1.5", "a", "1,2:3", "1;2", "9" * 30)
        ),
        ("5 5 9\n" + LINES, "promises 5 examples, but it has 4"),
        ("4 2 9\n" + LINES, "promises 2 features, but it has 3"),
        ("4 5 7\n" + LINES, "promises 7 labels, but it has 8"),
        ("4 99999999999999999999 9\n" + LINES, "above max_index"),
        (LINES + "4 5 9\n", "line 5: '5' is not of the form index:value"),
        ("4 5 9\n1 x\n", "line 2"),
    ],
)
def test_bad_files_are_named(text, message):
    with pytest.raises(erm.FormatError, match=message):
        read(text)


@pytest.mark.parametrize("header", ["", "4 5 9\n"])
def test_the_plain_reader_points_to_the_option(header):
    with pytest.raises(erm.FormatError, match="line 1: .*multilabel=True"):
        erm.load_libsvm(io.BytesIO((header + LINES).encode()))


def read_in_shards(rank, world_size, path):
    problem = erm.ShardedProblem.from_libsvm(path, multilabel=True, loss="logistic")
    return problem.num_features, problem.num_outputs, erm.solve(problem, seed=0).objective


@pytest.mark.parametrize("header", ["", "12 5 9\n"])
def test_ranks_agree_on_the_labels_and_the_header(header, tmp_path):
    text = header + LINES.replace("0:1", "1:1") + "2 1:3\n" * 8
    (tmp_path / "file").write_text(text)
    whole = erm.Problem(*read(text), loss="logistic")
    expected = whole.num_features, whole.num_outputs, pytest.approx(erm.solve(whole).objective, rel=2e-6)
    assert results(read_in_shards, 2, tmp_path / "file") == [expected] * 2
