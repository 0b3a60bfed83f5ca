"""An epoch of the DataLoader loop on w8a, against the stock loop with TensorDataset, shuffling and SGD."""

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_erm as erm
from timing import interleaved, print_machine, print_table
from workloads import libsvm


def main() -> None:
    print_machine()
    sparse, labels = libsvm("w8a.bz2")
    sparse, y = sparse.astype("float32"), torch.tensor(labels > 0).float()
    dense, problem = torch.tensor(sparse.toarray()), erm.Problem(sparse, y, loss="logistic", l2=1e-3)

    def stock() -> object:
        model = torch.nn.Linear(300, 1)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1, weight_decay=1e-3)
        loader = DataLoader(TensorDataset(dense, y), batch_size=64, shuffle=True)

        def epoch() -> None:
            for x, target in loader:
                optimizer.zero_grad()
                F.binary_cross_entropy_with_logits(model(x).squeeze(1), target).backward()
                optimizer.step()

        return epoch

    def ours(X: object) -> object:
        model, sampler = torch.nn.Linear(300, 1), erm.BucketSampler.for_problem(problem, 64)
        optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, sampler)
        loader = DataLoader(erm.Indexed(erm.MatrixDataset(X, y)), batch_sampler=sampler)

        def epoch() -> None:
            for draw, (x, target) in loader:
                optimizer.zero_grad()
                F.binary_cross_entropy_with_logits(optimizer.track(model(x), draw).squeeze(1), target).backward()
                optimizer.step()

        return epoch

    seconds = interleaved(
        {"stock": stock(), "ours, dense batches": ours(dense), "ours, sparse batches": ours(sparse)}, 11
    )
    print_table(["Loop", "Seconds", "Ratio"], [[name, each, each / seconds["stock"]] for name, each in seconds.items()])


if __name__ == "__main__":
    main()
