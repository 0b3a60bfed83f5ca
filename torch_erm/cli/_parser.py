"""The command line's arguments."""

from __future__ import annotations

import argparse
from typing import NoReturn

from .. import __version__
from ..data._limits import MAX_INDEX, MAX_LINE_BYTES

_LOSSES = (
    "logistic, multinomial, hinge, squared_hinge, smoothed_hinge, squared, huber, quantile, poisson, sigmoid, cauchy "
    "or tukey"
)
_DATA = "a LIBSVM file, plain or compressed; - for standard input"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torch-erm",
        description="Train linear models with a proof of their accuracy.",
        epilog="Exit codes: 0 success, 1 bad input or a failed check, 2 bad usage, 3 a model short of tol was written.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torch-erm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "compare AdaptiveLoader with DataLoader, find wrong labels, and race DFSDCA with Adam")
    demo.add_argument("data", nargs="?", help=f"{_DATA}; only DFSDCA and Adam run on it (default: generated data)")
    demo.add_argument("--batch-size", type=int, default=32, help="examples in a batch (default: 32)")
    demo.add_argument("--logdir", default="runs/demo", help="where TensorBoard's files go (default: runs/demo)")
    demo.add_argument("--seconds", type=float, default=15, help="time limit for each run (default: 15)")
    demo.add_argument("--seed", type=int, default=0, help="seed for the data and the draws (default: 0)")

    train = command("train", "fit a linear model")
    train.add_argument("data", help=_DATA)
    train.add_argument("model", help="the model file to write")
    _add_problem_arguments(train)
    _add_shape_arguments(train)
    train.add_argument("--cv", type=int, metavar="K", help="choose --l2, or --l1 if that is auto, on K folds")
    train.add_argument("--tol", type=float, default=1e-6, help="the relative error to prove (default: 1e-6)")
    train.add_argument("--method", default="auto", help="sdca, adasdca, adasdca+, dfsdca, coordinate_descent or newton")
    train.add_argument("--max-epochs", type=int, default=2000, help="stop after this many epochs (default: 2000)")
    train.add_argument("--max-bytes", type=int, help="limit on the solver's memory (default: all there is)")
    train.add_argument("--seed", type=int, default=0, help="seed for the draws (default: 0)")
    train.add_argument("--logdir", help="write curves for TensorBoard to this folder")
    train.add_argument("--checkpoint", metavar="FOLDER", help="save the solve here every minute, and resume from here")

    predict = command("predict", "apply a model, and score it against the file's labels")
    predict.add_argument("data", help=_DATA)
    predict.add_argument("model", help="a model file from train")
    predict.add_argument("output", nargs="?", help="the file for the predictions (default: standard output)")
    predict.add_argument("--probabilities", action="store_true", help="add each class's probability, by rising label")

    advise = command("advise", "predict what sampling will gain, and whether the primal or the dual is cheaper")
    advise.add_argument("data", help=_DATA)
    _add_problem_arguments(advise)

    command("check", "describe this machine, and test the kernels, a solve and a loop on each of its devices")

    for reader in (train, predict):
        reader.add_argument("--offset", metavar="FILE", help="a number for each example, added to its prediction")
    for reader in (train, predict, advise):
        reader.add_argument("--json", action="store_true", help="print the summary as JSON")
    for reader in (demo, train, predict, advise):
        _add_file_arguments(reader, "the model's, or else " if reader is predict else "")
    return parser


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--loss", default="logistic", help=f"{_LOSSES} (default: logistic)")
    strength = parser.add_mutually_exclusive_group()
    strength.add_argument("--l2", type=float, help="the L2 penalty (default: 1/n, or 0 with --l1)")
    strength.add_argument("-C", "-c", "--C", dest="C", type=float, help="LIBLINEAR's C, in place of --l2; may be inf")
    parser.add_argument("--l1", type=number_or_auto, default=0.0, help="the L1 penalty, or auto with --cv (default: 0)")
    parser.add_argument("--no-intercept", action="store_true", help="fit no intercept, as LIBLINEAR by default")
    parser.add_argument("--quantile", type=float, metavar="Q", help="that of --loss quantile (default: 0.5)")
    parser.add_argument("--multilabel", action="store_true", help="examples have lists of labels, such as 1,4,7")


def _add_shape_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--penalty-weight", metavar="FILE", help="a factor on each feature's penalty")
    parser.add_argument("--groups", metavar="FILE", help="each feature's group, which makes --l1 the group lasso")
    for side in ("lower", "upper"):
        parser.add_argument(
            f"--{side}", metavar="LIMIT", help=f"the weights' {side} limit, or a file of each feature's"
        )


def _add_file_arguments(parser: argparse.ArgumentParser, known_base: str) -> None:
    base = f"the first index (default: {known_base}0 if it occurs, 1 if not)"
    parser.add_argument("--index-base", type=int, choices=[0, 1], help=base)
    parser.add_argument("--max-index", type=int, default=MAX_INDEX, help="largest feature index (default: %(default)s)")
    parser.add_argument(
        "--max-line-bytes", type=int, default=MAX_LINE_BYTES, help="longest line (default: %(default)s)"
    )
