"""2²⁰ columns of which 1% occur, against the used ones alone plus the time to write the wide result."""

import numpy as np
import scipy.sparse

import torch_erm as erm
from timing import interleaved, print_machine, print_table

WIDTH = 2**20
CASES = {
    "squared hinge, 20 classes": (20, {"loss": "squared_hinge"}),
    "softmax, 20 classes": (20, {"loss": "multinomial"}),
    "logistic, 2 classes": (2, {"loss": "logistic"}),
    "logistic with L1, 2 classes": (2, {"loss": "logistic", "l1": 1e-4}),
}


def main() -> None:
    print_machine()
    rng, rows = np.random.default_rng(0), []
    used = np.sort(rng.choice(WIDTH, WIDTH // 100, replace=False)).astype(np.int32)
    narrow = scipy.sparse.random(3000, len(used), 0.005, "csr", random_state=rng) / 4
    wide = scipy.sparse.csr_matrix((narrow.data, used[narrow.indices], narrow.indptr), (3000, WIDTH))
    for name, (classes, options) in CASES.items():
        y = (narrow @ rng.standard_normal((len(used), classes))).argmax(1)
        tasks = {
            "used": lambda y=y, options=options: erm.solve(erm.Problem(narrow, y, **options), seed=0),
            "result": lambda classes=classes: np.zeros((1 if classes == 2 else classes, WIDTH)).fill(0),
            "wide": lambda y=y, options=options: erm.solve(erm.Problem(wide, y, **options), seed=0),
        }
        seconds = interleaved(tasks, 5)
        ratio = (seconds["wide"] - seconds["result"]) / seconds["used"]
        rows.append([name, *(1e3 * each for each in seconds.values()), ratio])
    print_table(
        ["Problem", "Used columns, ms", "Writing the result, ms", "All columns, ms", "Ratio, less writing"], rows
    )


if __name__ == "__main__":
    main()
