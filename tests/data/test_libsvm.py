"""The file reader. FUZZ_ROUNDS lengthens the property tests."""

import bz2
import fractions
import gzip
import io
import lzma
import os
import struct

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import torch_erm as erm
from cases import data_file, real_data
from torch_erm.data import _text

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "150"))
TEXT = "1 1:0.5 3:-2\n-1 2:0.001\n1\n"
ROWS = [[0.5, 0, -2], [0, 0.001, 0], [0, 0, 0]]


def read(content, **options):
    return erm.load_libsvm(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


@pytest.fixture(params=[1 << 18, 5])
def _block_size(request, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK_BYTES", request.param)


@pytest.mark.usefixtures("_block_size")
@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.rstrip(),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\t"),
        TEXT.replace(" ", "\u00a0"),
        "  +1   1: .50  3 :-2.  \n\n\n-1.0 2:1E-3\n \n1e0 \n",
        "# header: 1\n1 qid:7 1:0.5 2:0 3:-2 # naïve 9:9\n-1 qid:8 2:+1e-03#x\n1#\n\x1a",
        "1 3:-2 1:0.5\n-1 2:0.001\n1\n",
        "1 0:0.5 2:-2\n-1 1:0.001\n1\n",
        "1 1:0.500000000000000000000000001 3:-2\n-1.00000000000000000000000 2:0.001\n1\n",
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(compress(TEXT.encode()) for compress in (gzip.compress, bz2.compress, lzma.compress)),
        gzip.compress(TEXT.replace("\n", "\r\n").encode("utf-16")),
    ],
    ids=lambda _: "",
)
def test_every_spelling_gives_the_same_matrix(content):
    X, y = read(content)
    assert (X.toarray().tolist(), y.tolist()) == (ROWS, [1, -1, 1])
    assert (np.diff(X[0].indices) > 0).all()


@pytest.mark.usefixtures("_block_size")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 3:1 2:5", "'2:5' appears twice"),
        ("1 2:1.2.3", "'2:1.2.3' is not a finite number"),
        ("1 2:nan", "not a finite number"),
        ("1 2:1e999", "not a finite number"),
        ("1 2:", "not a finite number"),
        ("1 2: 3:4", "not a finite number"),
        ("1 2:0,5", "use a decimal point"),
        ("1 -2:1", "not of the form index:value"),
        ("1 2.5:1", "not of the form index:value"),
        ("1,2 3:1", "several labels"),
        ("1e999 3:1", "the label '1e999'"),
        ("cat 3:1", "the label 'cat' is not a number"),
        ("3:1 4:1", "where its label belongs"),
        ("1,0.5,2", "a CSV file"),
        ("1 0.5 2", "another format"),
        ("1 4294967297:1", "above max_index"),
        ("1 " + "9" * 40 + ":1", "above max_index"),
    ],
)
def test_errors_give_file_line_and_cause(line, cause, tmp_path):
    (tmp_path / "data.txt").write_bytes(f"# comment\r\n\r\n1 1:1\r\n{line}\r\nworse\r\n".encode())
    with pytest.raises(erm.FormatError, match=rf"data.txt, line 4: .*{cause}"):
        erm.load_libsvm(tmp_path / "data.txt")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("# nothing\n", {}, "no examples"),
        (gzip.compress(TEXT.encode())[:-9], {}, "cut short"),
        (b"PK\x03\x04abcd", {}, "a zip archive"),
        (TEXT.encode("utf-16")[:-1], {}, "cannot be decoded"),
        ("1 0:1", {"zero_based": False}, "line 1: .*indices start at 1"),
        ("1 1:1e39", {"dtype": np.float32}, "line 1: .*not a finite number"),
        ("1\n1 1:1 2:1 3:1\n1\n", {"max_line_bytes": 8}, "line 2: .*max_line_bytes=8"),
    ],
)
def test_unreadable_files(content, options, cause):
    with pytest.raises(erm.FormatError, match=cause):
        read(content, **options)


def test_width_base_and_limits_can_be_given():
    assert read(TEXT, num_features=5)[0].toarray().tolist() == [[*row, 0, 0] for row in ROWS]
    assert read(TEXT, num_features=2)[0].toarray().tolist() == [row[:2] for row in ROWS]
    assert read(TEXT, zero_based=True)[0].toarray().tolist() == [[0, *row] for row in ROWS]
    assert read("1 4294967297:1", max_index=2**33)[0].indices.tolist() == [2**32]
    assert read(TEXT, max_line_bytes=13, dtype=np.float32)[0].dtype == np.float32


@pytest.mark.usefixtures("_block_size")
@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: gzip.compress(text.encode()), lambda text: text.encode("utf-16")]
)
def test_the_parts_of_a_file_hold_each_line_once(encode, tmp_path):
    (tmp_path / "data").write_bytes(encode("\r\n".join(f"{j} {1 + j * j}:1" for j in range(11))))
    for world_size in (2, 3, 7, 40):
        parts = [
            erm.load_libsvm(tmp_path / "data", zero_based=False, rank=rank, world_size=world_size)
            for rank in range(world_size)
        ]
        assert sorted(pair for X, y in parts for pair in zip(y, X.indices, strict=True)) == [
            (j, j * j) for j in range(11)
        ]


def test_numbers_round_as_pythons_float_does():
    rng, words = (
        np.random.default_rng(0),
        ["9007199254740993", "1e23", "5e-324", "1.7976931348623157e308", "-0.0", "0e999"],
    )
    for _ in range(40 * ROUNDS):
        number = struct.unpack("d", struct.pack("Q", int(rng.integers(2**63 - 2**53))))[0]
        near = rng.uniform(1, 2) * 2.0 ** rng.integers(-30, 63)
        halfway = (fractions.Fraction(near) + fractions.Fraction(np.nextafter(near, np.inf))) / 2
        shift = 18 - int(np.floor(np.log10(near)))
        digits = int(halfway * fractions.Fraction(10) ** shift)
        words += [
            repr(number),
            f"{number:.{rng.integers(20)}e}",
            f"{near:.{rng.integers(25)}f}",
            f"{digits}e{-shift}",
            f"{digits + 1}e{-shift}",
        ]
    X, y = read("".join(f"{word} 1:{word}\n" for word in words))
    expected = np.array([float(word) for word in words])
    assert X.data.tobytes() == y.tobytes() == expected.tobytes()


def test_what_is_written_reads_back():
    for seed in range(ROUNDS // 3):
        rng, file = np.random.default_rng(seed), io.BytesIO()
        X = scipy.sparse.random(*rng.integers(1, 30, 2), rng.random(), "csr", random_state=rng)
        X.data = np.array([float(f"{value:.15g}") for value in rng.normal(0, 10.0 ** rng.integers(-30, 30), X.nnz)])
        y = rng.integers(-3, 3, X.shape[0])
        dump_svmlight_file(X, y, file, zero_based=bool(seed % 2))
        found, labels = read(file.getvalue(), num_features=X.shape[1], zero_based=bool(seed % 2))
        assert ((found != X).nnz, labels.tolist()) == (0, y.tolist())


def test_mangled_bytes_give_our_error_or_what_scikit_learn_reads():
    alphabet, compared = b"0123456789:: \n\r#.eE+-qid,\x00\xc2\xa0\xef\xbb\xbf\xff", 0
    for seed in range(20 * ROUNDS):
        rng, content = np.random.default_rng(seed), bytearray(b"1 qid:3 1:0.5 30:-2e1 # note\n-1 2:0.001 7:1\n1\n")
        for _ in range(rng.integers(1, 4)):
            place = rng.integers(len(content))
            content[place : place + rng.integers(3)] = bytes(rng.choice(list(alphabet), rng.integers(3)).tolist())
        try:
            X, y = read(bytes(content))
        except erm.FormatError:
            continue
        X.check_format(full_check=True)
        assert np.isfinite(X.data).all()
        try:
            theirs, labels = load_svmlight_file(io.BytesIO(bytes(content).replace(b"\r", b"\n").replace(b"\0", b"?")))
        except ValueError:
            continue
        compared += 1
        assert (X.indices.tolist(), X.data.tolist(), y.tolist()) == (
            theirs.indices.tolist(),
            theirs.data.tolist(),
            labels.tolist(),
        ), content
    assert compared > ROUNDS


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"{name}.bz2"
            for name in [
                "a9a",
                "a9a.t",
                "aloi",
                "covtype_sample50k",
                "cpusmall",
                "dna.scale",
                "dorothea",
                "heart_scale",
                "ijcnn1.tr",
            ]
        ),
        *(f"{name}.bz2" for name in ["leu", "mushrooms", "news20.multiclass", "protein", "w8a"]),
        "format/svmlight_classification.txt",
    ],
)
def test_real_files_read_as_in_scikit_learn(name):
    content = data_file(name).read_bytes()
    # scikit-learn cannot read protein's spaces after the colons.
    content = (
        b":".join(part.lstrip(b" ") for part in bz2.decompress(content).split(b":"))
        if name.endswith("bz2")
        else content
    )
    (X, y), (theirs, labels) = real_data(name), load_svmlight_file(io.BytesIO(content))
    assert X.shape == theirs.shape
    assert all(
        map(np.array_equal, (X.data, X.indices, X.indptr, y), (theirs.data, theirs.indices, theirs.indptr, labels))
    )
