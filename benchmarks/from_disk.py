"""A click log from memory-mapped files: time, private memory and the gap; and held-out loss beside Vowpal Wabbit.

Both sides read files that the system has cached: we on one thread, and Vowpal Wabbit with a second one for reading.
Making the files, its cache file too, is off the clock. It gets the best of some rates. Linux only.
"""

import argparse
import ctypes
import gc
import json
import multiprocessing
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_erm as erm
from click_log import FIELDS, TABLE, clicks, zero_bag
from timing import print_machine, print_row

PART = 250_000
# The training parts' seeds are their first rows' numbers.
HELD_OUT_SEED = 1
RATES = [0.25, 0.5, 1]


def mapped(folder: Path, rows: int) -> TensorDataset:
    paths = folder / f"ids-{rows}.npy", folder / f"clicked-{rows}.npy"
    if not paths[1].exists():
        ids, labels = np.lib.format.open_memmap(paths[0], "w+", np.int32, (rows, FIELDS)), np.empty(rows, np.float32)
        for start in range(0, rows, PART):
            ids[start : start + PART], labels[start : start + PART] = clicks(min(PART, rows - start), start)
        np.save(paths[1], labels)
    return TensorDataset(*(torch.from_numpy(np.load(path, mmap_mode="r+")) for path in paths))


def private_bytes(process: int) -> int:
    """Return the resident memory that no file backs."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))


def watch(process: int, peak: Any) -> None:
    while True:
        peak.value = max(peak.value, private_bytes(process))
        time.sleep(0.005)


def held_out_loss(weight: torch.Tensor) -> float:
    ids, y = map(torch.from_numpy, clicks(PART, HELD_OUT_SEED))
    return F.binary_cross_entropy_with_logits(weight.detach().flatten()[ids].sum(1).double(), y.double()).item()


def ours(data: TensorDataset, folder: Path, size: int, epochs: int) -> tuple[list[float], float]:
    """Save each epoch's weights. Return the seconds to the set-up's end, each epoch's and the gap; and the gap."""
    start, bag = time.perf_counter(), zero_bag()
    optimizer = erm.DFSDCA.for_dataset(bag, data, loss="logistic", l2=8 / len(data), batch_size=size, seed=0)
    seconds = [time.perf_counter() - start]
    for epoch in range(1, epochs + 1):
        for draw, (ids, y) in DataLoader(erm.Indexed(data), batch_sampler=optimizer.sampler):
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(optimizer.track(bag(ids), draw)[:, 0], y).backward()
            optimizer.step()
        seconds.append(time.perf_counter() - start)
        np.save(folder / f"weight-{epoch}.npy", bag.weight.detach())
    gap = optimizer.gap()
    return [*seconds, time.perf_counter() - start], gap


def report(data: TensorDataset, folder: Path, size: int, epochs: int) -> None:
    # Kernels are compiled and loaded off the clock.
    ours(TensorDataset(*data[:20_000]), folder, size, 2)
    # What that has freed goes back to the system, or the run would reuse it without its showing.
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    first = private_bytes(os.getpid())
    peak = multiprocessing.Value("q", first)
    (watcher := multiprocessing.Process(target=watch, args=(os.getpid(), peak), daemon=True)).start()
    seconds, gap = ours(data, folder, size, epochs)
    watcher.terminate()
    stored = sum(tensor.nbytes for tensor in data.tensors)
    print(f"Set-up {seconds[0]:.3g} s. A gap of {gap:.2g} after {seconds[-1]:.3g} s. Data: {stored / 1e6:.0f} MB.")
    print(f"Private memory: {first / 1e6:.0f} MB before, and at most {(peak.value - first) / 1e6:.0f} MB more.")
    for epoch in range(1, epochs + 1):
        loss = held_out_loss(torch.from_numpy(np.load(folder / f"weight-{epoch}.npy")))
        print_row(["DFSDCA", epoch, seconds[epoch], f"{loss:.5f}"])


def write_text(data: TensorDataset, path: Path) -> None:
    """A feature whose name is a number keeps that place in Vowpal Wabbit's table."""
    with path.open("wb") as file:
        for ids, y in zip(*(tensor.split(PART) for tensor in data.tensors), strict=True):
            words = np.full((len(y), FIELDS, 8), ord(" "), np.uint8)
            for digit in range(7):
                words[:, :, 6 - digit] = ids.numpy() // 10**digit % 10 + ord("0")
            words[:, -1, -1] = ord("\n")
            labels = np.frombuffer(b"-1 | +1 | ", np.uint8).reshape(2, -1)[y.long()]
            file.write(np.hstack([labels, words.reshape(len(y), -1)]).tobytes())


def wabbit(cache: Path, rate: float, passes: int, *more: str) -> tuple[float, float]:
    """Return its seconds and its held-out loss."""
    import vowpalwabbit

    options = f"--quiet -b 22 --loss_function logistic --noconstant --holdout_off -l {rate} --passes {passes}"
    start = time.perf_counter()
    workspace = vowpalwabbit.Workspace(arg_list=[*options.split(), "--cache_file", str(cache), *more])
    seconds = time.perf_counter() - start
    weight = torch.tensor([workspace.get_weight(place) for place in range(TABLE)])
    workspace.finish()
    return seconds, held_out_loss(weight)


def rival(data: TensorDataset, folder: Path, most_passes: int) -> None:
    cache, tuning = folder / f"{len(data)}.cache", folder / f"{len(data)}.json"
    if not tuning.exists():
        write_text(data, text := folder / "clicks.txt")
        wabbit(cache, 0.5, 1, "-k", "-d", str(text))
        text.unlink()
        tuning.write_text(json.dumps([(wabbit(cache, rate, 1)[1], rate) for rate in RATES]))
    rate = min(json.loads(tuning.read_text()))[1]
    for passes in range(1, most_passes + 1):
        seconds, loss = wabbit(cache, rate, passes)
        print_row([f"Vowpal Wabbit at {rate}", passes, seconds, f"{loss:.5f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--batch", type=int, default=4096)
    parser.add_argument("--epochs", type=int, default=3, help="ours; 0 for none")
    parser.add_argument("--passes", type=int, default=3, help="Vowpal Wabbit's; -1 to leave it out")
    parser.add_argument("--folder", type=Path, default=Path("runs/from_disk"), help="keeps the files")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print_machine()
    torch.set_num_threads(1)
    data = mapped(options.folder, options.rows)
    if options.epochs:
        report(data, options.folder, options.batch, options.epochs)
    if options.passes >= 0:
        rival(data, options.folder, options.passes)


if __name__ == "__main__":
    main()
