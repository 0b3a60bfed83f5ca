"""A device that has real values, refuses what CUDA refuses, and counts operations, launches and waits.

In a second form it is like Apple's: it has no float64, eigh or Triton, and refuses an upload that does not wait.

Its tensors wrap CPU tensors, and Triton's kernels run on those in the interpreter. Registering a device cannot be
undone, and changes what torch takes for the accelerator, so ``on_a_device`` runs tests in a process of their own.
"""

import collections
import contextlib
import sys
import types
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing

from torch_erm._support import _arrays
from torch_erm_kernels import Matrix, cpu, dispatch, transfers

IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
NAME = "simulated"
# Operations whose result, or its size, or a check for errors, has to come back to the host.
WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount", "_unique2"}
WAITING |= {"unique_consecutive", "_linalg_eigh", "_linalg_svd", "_linalg_check_errors", "cholesky_solve"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "lift_fresh"}

# On floats, CUDA has no deterministic form of these.
NONDETERMINISTIC = {"cumsum", "cumsum_", "histc", "put_", "bincount"}


class Form:
    is_like_mps = False


class Counts:
    def __init__(self):
        self.clear()

    def clear(self):
        self.operations, self.launches, self.waits = (collections.Counter() for _ in range(3))
        # The most numbers that one copy has brought to the host.
        self.largest_download = 0

    def wait(self, cause):
        caller = sys._getframe()
        while (path := caller.f_code.co_filename) == __file__ or "site-packages/torch/" in path:
            caller = caller.f_back
        self.waits[f"{path.rpartition('/')[2]}:{caller.f_lineno} {cause}"] += 1

    @property
    def work(self):
        return self.operations.total() + self.launches.total()


counts = Counts()


def is_there(place):
    return isinstance(place, str | torch.device) and torch.device(place).type == NAME


def inner(value):
    return value.inner if isinstance(value, Remote) else value


def outer(value):
    if not isinstance(value, torch.Tensor):
        return value
    return Remote(value) if value.layout == torch.strided else RemoteSparse(value)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, tensor):
        if Form.is_like_mps and tensor.dtype == torch.float64:
            raise TypeError(f"the {NAME} device doesn't support float64. Please use float32 instead.")
        is_dense = tensor.layout == torch.strided
        geometry = {"strides": tensor.stride(), "storage_offset": tensor.storage_offset()} if is_dense else {}
        place = torch.device(NAME, 0)
        made = torch.Tensor._make_wrapper_subclass(cls, tensor.shape, dtype=tensor.dtype, device=place, **geometry)
        made.inner = tensor
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return perform(operation, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.inner})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def data_ptr(self):
        return self.inner.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()


class RemoteSparse(Remote):
    """Only ever an input, so every method simply goes to the CPU tensor."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        name = getattr(function.__self__, "__name__", "") if function.__name__ == "__get__" else function.__name__
        answers = {"device": torch.device(NAME, 0), "is_cpu": False}
        if name in answers:
            return answers[name]
        if name == "to" and any(map(is_there, args)):
            return args[0]
        if name == "linear":
            return function(args[0].to_dense(), *args[1:])
        if name == "coalesce" and not args[0].inner.is_coalesced():
            counts.wait(name)
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            result = function(*map(inner, args), **(kwargs or {}))
        if name == "cpu":
            counts.largest_download = max(counts.largest_download, result.to_sparse_coo()._nnz())
            return result
        return outer(result)


def note_transfer(source, is_to_device, is_waited_for):
    if isinstance(source, Remote) == is_to_device:
        return
    if Form.is_like_mps and is_to_device and not is_waited_for:
        raise RuntimeError("an upload that does not wait may read its source after that has been freed.")
    if is_waited_for:
        counts.wait("upload" if is_to_device else "download")
    if not is_to_device:
        counts.largest_download = max(counts.largest_download, source.numel())


def each(function, value):
    """Map over an operation's arguments or results. torch's ``tree_map`` would take most of a simulation's time."""
    if isinstance(value, list | tuple):
        return type(value)([each(function, part) for part in value])
    return function(value)


def tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


def perform(operation, args, kwargs):
    tensors = list(tensors_in((*args, *kwargs.values())))
    name, target = operation.overloadpacket.__name__, kwargs.get("device")
    if not (is_there(target) or any(isinstance(tensor, Remote) for tensor in tensors)):
        return operation(*args, **kwargs)
    if Form.is_like_mps and kwargs.get("dtype") == torch.float64 and any(isinstance(x, Remote) for x in tensors):
        raise TypeError(f"the {NAME} device doesn't support float64. Please use float32 instead.")
    if Form.is_like_mps and name == "_linalg_eigh":
        raise NotImplementedError(f"aten::{name} is not implemented for the {NAME} device.")
    is_on_floats = any(tensor.is_floating_point() for tensor in tensors)
    if name in NONDETERMINISTIC and is_on_floats and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} does not have a deterministic implementation.")
    ends_there = target is None or is_there(target)
    # As on CUDA, a tensor with no axes counts as a number.
    local = [tensor for tensor in tensors if not isinstance(tensor, Remote) and tensor.ndim]
    if name == "copy_":
        ends_there = isinstance(args[0], Remote)
        note_transfer(args[1], ends_there, not any(args[2:]))
    elif name == "_to_copy":
        note_transfer(args[0], ends_there, not kwargs.get("non_blocking"))
    elif name in INDEXING and isinstance(args[0], Remote) and all(any(x is i for i in args[1]) for x in local):
        if local or any(index is not None and index.dtype == torch.bool for index in args[1]):
            counts.wait("index")
    elif len(local) < len(tensors) and local:
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {NAME}:0 and cpu ({name})")
    if name in WAITING or (name == "repeat_interleave" and kwargs.get("output_size") is None):
        counts.wait(name)
    if not (operation.is_view or name in FREE):
        counts.operations[name] += 1
    own_kwargs = {key: each(inner, value) for key, value in kwargs.items()}
    if target is not None:
        own_kwargs["device"] = torch.device("cpu")
    result = operation(*each(inner, args), **own_kwargs)
    if not (operation._schema.is_mutable and isinstance(result, torch.Tensor)):
        return each(outer, result) if ends_there else result
    changed = kwargs.get("out", args[0])
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, changed)
    return changed


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return perform(operation, args, kwargs or {})


class Literals(TorchFunctionMode):
    """Python's numbers and lists become tensors below the dispatcher, where only a real device could take them."""

    MAKERS = (torch.tensor, torch.as_tensor, torch.sparse_coo_tensor, torch.sparse_csr_tensor)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, first = kwargs or {}, args[0] if args else None
        if function in self.MAKERS and (isinstance(first, Remote) or is_there(kwargs.get("device"))):
            with _disable_current_modes(), torch._C.DisableTorchFunction():
                made = function(*map(inner, args), **kwargs | {"device": "cpu"})
            note_transfer(first, True, True)
            return outer(made)
        if function is torch.Tensor.pin_memory and isinstance(first, Remote):
            raise RuntimeError("cannot pin a device tensor: only dense CPU tensors can be pinned")
        if function is torch.Tensor.new_tensor and isinstance(first, Remote):
            return torch.tensor(args[1], dtype=first.dtype, device="cpu").to(first.device)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(first, Remote):
            index = torch.tensor(args[1], dtype=torch.long, device="cpu") if isinstance(args[1], list) else args[1]
            values = [x if torch.is_tensor(x) else torch.tensor(x, dtype=first.dtype, device="cpu") for x in args[2:]]
            args = first, index, *values
        return function(*args, **kwargs)


class Event:
    """The device is taken to be one step behind the host. So only the latest events are waited for."""

    recorded = 0

    def record(self, stream):
        Event.recorded += 1
        self.place = Event.recorded

    def synchronize(self):
        if Event.recorded - self.place < 2:
            counts.wait("event")


def compiled_gather(values, indices, indptr, index, weight, offset, targets, mass, numbers, parts, *sizes):
    """What a launch of the plain gather leaves, at a speed that allows real data."""
    parts.zero_()
    parts[0] = cpu.gather(Matrix(values, indices, indptr, (len(indptr) - 1, len(weight))), weight)


@contextlib.contextmanager
def simulation(*, interpreted=True, like_mps=False):
    """Yield the device. Unless ``interpreted``, the Numba kernel stands in for Triton's plain gather."""
    from torch_erm_kernels import gpu

    if not hasattr(torch, NAME):
        backend_registration._setup_privateuseone_for_python_backend(NAME)
        vars(getattr(torch, NAME)).update(Event=Event, current_stream=lambda device=None: None)
    real_launch = gpu.launching.launch

    def launch(function, grid, *arguments, **constants):
        for tensor in filter(torch.is_tensor, arguments):
            assert isinstance(tensor, Remote), f"{function.__name__} was given a tensor on the CPU"
            assert tensor.is_contiguous(), f"{function.__name__} was given a tensor that is not contiguous"
        counts.launches[function.__name__] += 1
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            if (
                function.__name__ == "_gather"
                and not interpreted
                and all(x is None for x in (arguments[3], *arguments[5:9]))
            ):
                compiled_gather(*map(inner, arguments))
            else:
                real_launch(function, grid, *map(inner, arguments), **constants)

    def default_for(device, real=dispatch._default_for):
        return real(device) if device.type != NAME else "torch" if like_mps else "triton"

    def get_backend(name, device, real=dispatch.get_backend):
        # The interpreter serves the CPU, and so the tensors that ours wrap.
        is_triton = device.type == NAME and dispatch.backend_name(name, device) == "triton"
        return gpu if is_triton else real(name, device)

    users = [module for name, module in sys.modules.items() if name.startswith("torch_erm")]
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(Form, "is_like_mps", like_mps))
        stack.enter_context(mock.patch.object(dispatch, "_default_for", default_for))
        stack.enter_context(mock.patch.object(transfers, "_READS_AT_ONCE", set() if like_mps else {NAME}))
        _arrays._has_float64.cache_clear()
        for module in users:
            for name, stand_in in (("launch", launch), ("get_backend", get_backend)):
                if isinstance(vars(module).get(name), types.FunctionType):
                    stack.enter_context(mock.patch.object(module, name, stand_in))
        for context in (Operations(), Literals(), torch.autograd.set_multithreading_enabled(False)):
            stack.enter_context(context)
        _arrays.working_dtype(torch.device(NAME, 0))
        counts.clear()
        yield torch.device(NAME, 0)
