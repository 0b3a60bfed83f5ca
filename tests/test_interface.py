"""The public names and signatures, which every later release has to keep. Run this file to add to interface.txt."""

import argparse
import dataclasses
import hashlib
import inspect
import re
import runpy

import pytest
import torch

import stored_formats
import torch_erm as erm
from cases import ROOT
from processes import python
from torch_erm.cli._parser import build_parser

EXTRAS = ("sklearn", "lightning", "transformers")
PINNED = ROOT / "tests" / "interface.txt"
# Each release's lines are the file's first so many, and have this digest.
RELEASES = {"0.1.0": (370, "83272c67c48648bd"), "0.2.0": (616, "f9c7b4521ea3f61e")}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def signature_of(function):
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return (
        str(signature.replace(parameters=bare, return_annotation=signature.empty))
        .replace("(self, ", "(")
        .replace("(self)", "()")
    )


def describe(name, value):
    if not inspect.isclass(value):
        yield name + signature_of(value)
        return
    ours = [base for base in value.__mro__ if base.__module__.startswith("torch_erm")]
    yield name + (
        ""
        # The Trainer's arguments are Hugging Face's to change.
        if issubclass(value, Exception) or name.endswith("Trainer")
        else signature_of(value.__new__ if issubclass(value, tuple) else value.__init__)
    )
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    for member in sorted({*fields, *(member for base in ours for member in vars(base))}):
        attribute = getattr(value, member, None)
        if not member.startswith("_") and not re.fullmatch("set_.*_request", member):
            is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
            yield f"{name}.{member}{signature_of(attribute) if is_method else ''}"


def instances():
    """Objects whose attributes are set when they are built, and so cannot be read off their classes."""
    problem, weight = stored_formats.problem(), torch.zeros(1, 3, requires_grad=True)
    yield from (problem, erm.solve(problem).history[0], next(iter(erm.UniformSampler(3, 1))))
    yield from (build(0) for build in stored_formats.SAMPLERS.values())
    yield from (erm.DFSDCA([weight], 3, 0.1, 0.1), erm.ModuleDFSDCA([weight], 3, 0.1, 0.1))
    yield erm.sklearn.ERMClassifier().fit(stored_formats.X, stored_formats.LABELS)


def attributes_of(instance):
    names = getattr(instance, "_fields", None) or sorted(getattr(instance, "__dict__", None) or vars(type(instance)))
    return f"{type(instance).__name__} holds {', '.join(name for name in names if not name.startswith('_'))}"


def interface():
    lines = [attributes_of(instance) for instance in instances()]
    for prefix, module in (("", erm), ("losses.", erm.losses), *((f"{name}.", getattr(erm, name)) for name in EXTRAS)):
        lines += [
            line
            for name in module.__all__
            if name != "losses"
            for line in describe(prefix + name, getattr(module, name))
        ]
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        lines += [
            f"torch-erm {name} {'|'.join(action.option_strings) or action.dest}={action.default}"
            for action in parser._actions[1:]
        ]
    return lines


def parts_of(line):
    """Return a signature's name, its positional parameters and the set of its others."""
    name, _, parameters = line[:-1].partition("(")
    each = parameters.split(", ") if parameters else []
    first = next((place for place, one in enumerate(each) if one.startswith("*")), len(each))
    return name, each[:first], set(each[first:]) - {"*"}


def extends(line, pinned):
    """Whether a line is the pinned one, or that with more attributes, or with optional parameters added."""
    if " holds " in line and " holds " in pinned:
        (kind, *names), (old_kind, *old_names) = (re.split(", | holds ", each) for each in (line, pinned))
        return kind == old_kind and set(old_names) <= set(names)
    if not (line.endswith(")") and pinned.endswith(")")):
        return line == pinned
    (name, positional, others), (old_name, old_positional, old_others) = parts_of(line), parts_of(pinned)
    is_kept = (name, positional[: len(old_positional)]) == (old_name, old_positional) and old_others <= others
    return is_kept and all("=" in added for added in (*positional[len(old_positional) :], *others - old_others))


def lost(pinned, lines):
    return [old for old in pinned if old not in lines and not any(extends(line, old) for line in lines)]


def test_the_interface_is_the_pinned_one():
    lines, pinned = interface(), PINNED.read_text().splitlines()
    assert [line for line in lines if line not in pinned] == []
    assert lost(pinned, lines) == []


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_line_has_left_the_file(release):
    count, digest = RELEASES[release]
    assert hashlib.sha256("\n".join(PINNED.read_text().splitlines()[:count]).encode()).hexdigest()[:16] == digest
    assert erm.__version__ in RELEASES


def test_losing_any_name_would_show():
    lines = interface()
    for gone in lines:
        # Two instances of one class can give the same line.
        assert gone in lost([gone], [line for line in lines if line != gone])


@pytest.mark.parametrize("line", ["f(a)", "f(a, b=2)", "f(b=1, a)", "f(a, b=1, *, c)", "f(a, c=0, b=1)"])
def test_a_changed_signature_is_no_extension(line):
    assert extends("f(a, b=1, *, c=0)", "f(a, b=1)")
    assert not extends(line, "f(a, b=1)")


def test_a_lost_keyword_or_attribute_is_no_extension():
    assert extends("f(*, a=0, c=2, b=1)", "f(*, a=0, b=1)")
    assert not extends("f(*, a=0, c=2)", "f(*, a=0, b=1)")
    assert extends("A holds a, b, c", "A holds a, c")
    assert not extends("A holds a, b", "A holds a, c")


def test_every_public_name_and_argument_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    generator = runpy.run_path(str(ROOT / "docs" / "generate_api.py"))
    assert reference == generator["reference"](), "run generate_api.py"
    assert [argument for name in generator["NAMES"] for argument in generator["undescribed"](name)] == []
    names = [f"{module}.{name}" for module in ("losses", *EXTRAS) for name in getattr(erm, module).__all__]
    assert [name for name in (*erm.__all__, *names) if f"### {name}\n" not in reference] == ["losses"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], name


def test_a_second_process_compiles_nothing():
    script = """
import warnings, numpy as np, torch_erm as erm
from numba.core import event
warnings.simplefilter("error")
with event.install_recorder("numba:compile") as compilations:
    for loss in ("logistic", "hinge"):
        erm.solve(erm.Problem(np.eye(4), [0, 1, 0, 1], loss=loss), method="sdca")
print(len(compilations.buffer))
"""
    counts = [int(python(script).stdout) for _ in range(2)]
    assert counts[1] == 0


if __name__ == "__main__":
    PINNED.write_text("\n".join(dict.fromkeys(PINNED.read_text().splitlines() + interface())) + "\n")
