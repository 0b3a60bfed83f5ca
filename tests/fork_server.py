"""What the fork server does once, so that no process forked from it has to. Only the server imports this."""

import gc
import importlib
import os

from numba.core.registry import cpu_target

MODULES = ["torch._dynamo", "torch_erm.solver._solve", "torch_erm.sklearn", "sklearn.datasets", "training"]
MODULES += ["sklearn.linear_model", "torch_erm.optim._dfsdca", "torch_erm.samplers._loader"]
# They take seconds to import, and only slow tests use them on several ranks.
FRAMEWORKS = ["lightning", "datasets", "transformers.trainer"]

gc.disable()
for name in MODULES + FRAMEWORKS * bool(os.environ.get("PRELOAD_FRAMEWORKS")):
    importlib.import_module(name)
# Numba would fill its tables of types and functions as the first kernel is loaded.
cpu_target.target_context.refresh()
# A child's collections then skip all of this, and so leave its pages shared.
gc.freeze()
gc.enable()
