"""The boundaries of docs/architecture.md that the import linter cannot see."""

import ast
import collections
import functools
import re

import pytest

import plain
from cases import ROOT

PACKAGE = ROOT / "torch_erm"
# Private members of torch and of named tuples.
FOREIGN = {"_replace", "_version", "_values", "_indices", "_nnz", "_backward_hooks", "_execution_engine", "_opt_called"}
FOREIGN |= {"_fields", "_asdict", "_assert_async", "_compile", "_disable_dynamo", "_getframe"}
# Lightning has no public way to start its loader again.
FOREIGN |= {"_data_fetcher"}
SOURCES = {str(path.relative_to(PACKAGE)): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


@functools.cache
def all_nodes(text):
    return list(ast.walk(ast.parse(text)))


def nodes(sources, kind):
    return [(name, node) for name, text in sources.items() for node in all_nodes(text) if isinstance(node, kind)]


def layer_of(name):
    """Each module of the core keeps its private members to itself."""
    return name if name.startswith(("_core/", "_certificate/")) else name.split("/")[0]


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def trespasses(sources):
    """Return each use of a private member that its layer does not define."""
    defined = collections.defaultdict(set)
    for name, node in nodes(sources, (ast.FunctionDef, ast.Name, ast.Attribute)):
        if isinstance(node, ast.FunctionDef):
            defined[layer_of(name)].add(node.name)
        elif isinstance(node.ctx, ast.Store) and (isinstance(node, ast.Name) or is_own(node)):
            defined[layer_of(name)].add(getattr(node, "id", None) or node.attr)
    return [
        f"{name}: {ast.unparse(node)}"
        for name, node in nodes(sources, ast.Attribute)
        if node.attr.startswith("_") and not node.attr.endswith("__") and not is_own(node)
        if node.attr not in defined[layer_of(name)] | FOREIGN
    ]


def name_tests(sources):
    """Return each comparison with a loss's name, and each test of a loss's class, outside the losses."""
    others = {name: text for name, text in sources.items() if layer_of(name) != "losses"}
    comparisons = [(name, ast.unparse(node)) for name, node in nodes(others, ast.Compare)]
    found = [
        (name, text)
        for name, text in comparisons
        if "loss.name" in text or any(repr(loss) in text for loss in plain.FORMULAS)
    ]
    calls = [(name, ast.unparse(node)) for name, node in nodes(others, ast.Call)]
    return found + [(name, text) for name, text in calls if text.startswith("isinstance") and "losses." in text]


def strengths_read(sources):
    """Return each use of a problem's or a penalty's l1 or l2 where the penalty should be asked."""
    # These are the elastic net's own solvers and bound, and the places that set or report a strength.
    inner = ("working_set", "group_descent", "dual_newton")
    allowed = {f"_methods/proximal/_{name}.py" for name in inner} | {"_certificate/_newton_bound.py"}
    allowed |= {"_methods/chunked/_proximal_newton.py", "_methods/nonsmooth/_interior_point.py"}
    allowed |= {f"solver/_{name}.py" for name in ("grid", "largest_l1", "path", "cross_validation")}
    places = "_methods/", "solver/", "_certificate/", "_core/_objective.py", "_core/_intercept.py"
    return [
        f"{name}: {ast.unparse(node)}"
        for name, node in nodes(sources, ast.Attribute)
        if node.attr in ("l1", "l2") and name.startswith(places) and name not in allowed
    ]


def bounds_made(sources):
    """Return each bound or certificate that is put together outside ``_certificate``."""
    return [
        f"{name}: {ast.unparse(node)}"
        for name, node in nodes(sources, ast.Call)
        if ast.unparse(node.func) in ("Bound", "Certificate") and not name.startswith("_certificate/")
    ]


def types_asked(sources):
    """Return each test of a method's class in the solver."""
    calls = [(name, ast.unparse(node)) for name, node in nodes(sources, ast.Call) if name.startswith("solver/")]
    return [(name, text) for name, text in calls if re.match(r"(isinstance|type|hasattr)\([\w.]*method\b", text)]


def sums_over_ranks(sources):
    """Return each direct use of torch.distributed by the solvers."""
    return [
        name
        for name, text in sources.items()
        if "torch.distributed" in text and name.startswith(("_methods/", "_certificate/", "solver/"))
    ]


@pytest.mark.parametrize(
    ("check", "breach"),
    [
        (trespasses, "optimizer._memory"),
        (name_tests, "loss.name == 'x'"),
        (name_tests, "name in ('hinge',)"),
        (strengths_read, "problem.l1"),
        (bounds_made, "Bound(0.0)"),
        (types_asked, "isinstance(self.method, Epochs)"),
        (sums_over_ranks, "import torch.distributed"),
    ],
)
def test_the_boundary_holds_and_a_breach_would_show(check, breach):
    assert check(SOURCES) == []
    assert len(check({"solver/_new.py": breach})) == 1
