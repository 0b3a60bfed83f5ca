"""Reading uncompressed LIBSVM text, against scikit-learn and svmloader."""

import tempfile
from pathlib import Path

import svmloader
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import torch_erm as erm
from timing import interleaved, peak_growth, print_machine, print_table
from workloads import libsvm, text_like


def measure(name: str, path: Path, text: bytes, copies: int) -> list[object]:
    path.write_bytes(text * copies)
    longer = path.with_suffix(".longer")
    longer.write_bytes(text * copies * 10)
    tasks = {
        "ours": lambda: erm.load_libsvm(path),
        "sklearn": lambda: load_svmlight_file(str(path)),
        "svmloader": lambda: svmloader.load_svmfile(str(path), zero_based=False),
        "longer": lambda: erm.load_libsvm(longer),
    }
    seconds, X = interleaved(tasks, 5), erm.load_libsvm(longer)[0]
    memory = peak_growth(tasks["longer"]) / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)
    ratios = (seconds[other] / seconds["ours"] for other in ("sklearn", "svmloader", "longer"))
    return [name, len(text) * copies / 1e6, len(text) * copies / 1e6 / seconds["ours"], *ratios, memory]


def main() -> None:
    print_machine("scikit-learn", "svmloader")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.txt")
        sources = {
            "tf-idf, 16 digits": text_like(500_000),
            "ijcnn1, 6 digits": libsvm("ijcnn1.tr.bz2"),
            "a9a, ones": libsvm("a9a.bz2"),
        }
        for name, (X, y) in sources.items():
            dump_svmlight_file(X, y, str(path), zero_based=False)
            text = path.read_bytes()
            rows.append(measure(name, path, text, round(20e6 / len(text))))
    header = [
        "Data",
        "MB",
        "MB/s",
        "Against scikit-learn",
        "Against svmloader",
        "Time for 10× the file",
        "Peak / matrix",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
