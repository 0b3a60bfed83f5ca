"""Writes api.md from the signatures and the docstrings. The tests check that it is up to date."""

import inspect
import operator
import re
from pathlib import Path
from typing import Any

import torch_erm as erm

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# Reference

Everything is in `torch_erm`. Names with a leading underscore, and `torch_erm_kernels`, are private.
[interface.txt](../tests/interface.txt) lists what later releases keep. `python docs/generate_api.py` writes this
page from the docstrings."""
SECTIONS = {
    "Samplers": "AdaptiveShuffleSampler Draw Indexed ImportanceSampler BucketSampler ChunkSampler AdaptiveSampler "
    "UniformSampler MatrixDataset transformers.AdaptiveTrainer lightning.SamplerCallback",
    "Optimizers": "DFSDCA ModuleDFSDCA SDCA BlockCoordinateDescent SparseLinear TensorBoardLogger",
    "Problems and solving": "Problem solve Result LinearModel regularization_path cross_validate CrossValidation "
    "ShardedProblem load_libsvm make_uneven_rows",
    "Losses": " ".join(f"losses.{name}" for name in sorted(erm.losses.__all__, key=lambda name: name != "Loss")),
    "scikit-learn": "sklearn.ERMClassifier sklearn.ERMRegressor sklearn.ERMClassifierCV sklearn.ERMRegressorCV",
    "Theory and errors": "advise Advice eso step_size ConvergenceWarning DivergenceError FormatError",
}


def signature(function: Any) -> str:
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def markdown(text: str, indent: str = "") -> str:
    """Turn the entries under ``Args:`` and the like into lists."""
    lines, is_in_a_list = [], False
    for line in text.replace("``", "`").replace("::\n", ":\n").splitlines():
        is_in_a_list = bool(re.fullmatch(r"[A-Z]\w+:", line)) or (is_in_a_list and line.startswith(" "))
        if not is_in_a_list:
            lines.append(line)
        elif entry := re.match(r" {4}(\w+(?:, \w+)*): (.*)", line):
            lines.append(f"- {', '.join(f'`{name}`' for name in entry[1].split(', '))}: {entry[2]}")
        else:
            lines += [line[6:]] if line.startswith(" ") else [line, ""]
    return "\n".join(indent + line if line else "" for line in lines)


def members(kind: type, shown: dict[Any, str]) -> list[str]:
    """Describe each public method and property once, under the first class that has it."""
    own, inherited = [], {}
    bases = [base for base in kind.__mro__ if base.__module__.startswith("torch_erm")]
    for name in sorted({name for base in bases for name in vars(base) if not re.match("_|set_.*_request", name)}):
        member = inspect.getattr_static(kind, name)
        is_method = inspect.isfunction(getattr(kind, name)) or inspect.ismethod(getattr(kind, name))
        if not (is_method or isinstance(member, property)):
            continue
        texts = (vars(base)[name].__doc__ for base in bases if name in vars(base))
        head, text = name + (signature(getattr(kind, name)) if is_method else ""), next(filter(None, texts), "")
        if (first := shown.setdefault((head, text) if text else member, kind.__name__)) != kind.__name__:
            inherited.setdefault(first, []).append(f"`{name}`")
        else:
            own.append(f"- `{head}`" + (f": {markdown(inspect.cleandoc(text), '  ').lstrip()}" if text else ""))
    return own + [f"- As in `{first}`: {', '.join(names)}" for first, names in inherited.items()]


def entry(name: str, shown: dict[Any, str]) -> list[str]:
    value = operator.attrgetter(name)(erm)
    is_class = inspect.isclass(value)
    has_arguments = not is_class or not (issubclass(value, Exception | tuple) or name.endswith("Trainer"))
    arguments = signature(value.__init__ if is_class else value) if has_arguments else ""
    parts = [f"### {name}", f"`{name}{arguments}`", markdown(inspect.cleandoc(value.__doc__))]
    listed = members(value, shown) if is_class else []
    return parts + (["Members:", "\n".join(listed)] if listed else [])


def reference() -> str:
    parts, shown = [INTRODUCTION], {}
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names.split() for part in entry(name, shown))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
