"""The boundaries of docs/architecture.md that the import linter cannot see."""

import ast
import collections
import functools

import pytest

import plain
from cases import ROOT

PACKAGE = ROOT / "torch_erm"
LOSS_MODULES = {"losses.py", "_loss.py", "_loss_names.py", "_loss_checks.py"}
# Private members of torch and of named tuples.
FOREIGN = {"_replace", "_version", "_values", "_indices", "_nnz", "_backward_hooks", "_execution_engine", "_opt_called"}
FOREIGN |= {"_fields", "_assert_async", "_compile", "_disable_dynamo", "_getframe"}
# Lightning has no public way to start its loader again.
FOREIGN |= {"_data_fetcher"}
SOURCES = {str(path.relative_to(PACKAGE)): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


@functools.cache
def all_nodes(text):
    return list(ast.walk(ast.parse(text)))


def nodes(sources, kind):
    return [(name, node) for name, text in sources.items() for node in all_nodes(text) if isinstance(node, kind)]


def layer_of(name):
    return "losses" if name in LOSS_MODULES else name.split("/")[0]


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
    others = {name: text for name, text in sources.items() if name not in LOSS_MODULES}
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
    # These are the elastic net's own inner solvers and bound, and the places that set or report a strength.
    allowed = {"methods/_gram_descent.py", "methods/_column_descent.py", "methods/_working_set.py"}
    allowed |= {"methods/_tight_bound.py", "methods/_block_proximal.py"}
    allowed |= {"methods/_group_descent.py", "methods/_interior_point.py"}
    allowed |= {
        "solver/_grid.py",
        "solver/_path.py",
        "solver/_cross_validation.py",
        "solver/_run.py",
        "solver/_absent.py",
    }
    layers = {"methods", "solver", "_duality.py", "_objective.py", "_intercept.py"}
    return [
        f"{name}: {ast.unparse(node)}"
        for name, node in nodes(sources, ast.Attribute)
        if node.attr in ("l1", "l2") and layer_of(name) in layers and name not in allowed
    ]


def sums_over_ranks(sources):
    """Return each direct use of torch.distributed by the solvers."""
    return [
        name
        for name, text in sources.items()
        if "torch.distributed" in text and layer_of(name) in ("methods", "shortcuts", "solver")
    ]


@pytest.mark.parametrize(
    ("check", "breach"),
    [
        (trespasses, "optimizer._memory"),
        (name_tests, "loss.name == 'x'"),
        (name_tests, "name in ('hinge',)"),
        (strengths_read, "problem.l1"),
        (sums_over_ranks, "import torch.distributed"),
    ],
)
def test_the_boundary_holds_and_a_breach_would_show(check, breach):
    assert check(SOURCES) == []
    assert len(check({"solver/_new.py": breach})) == 1
