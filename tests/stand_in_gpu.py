"""A stand-in GPU: tensors that call themselves `cuda:0` or `mps`, and obey a GPU's rules.

    with gpu("cuda:0") as rules:
        glis.main([...])

The rules: no operation mixes devices, NumPy gets no GPU tensor, and MPS has no float64.
`rules.waits` lists the operations for which a host would have waited. The arithmetic is the CPU's,
so no real kernel is tested. To torch's C++ these tensors are on the `lazy` device, whose autograd
needs no driver.
"""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import pytest
import torch
from torch.overrides import TorchFunctionMode

try:
    from torch._C import _disabled_torch_function_impl, _set_only_lift_cpu_tensors
    from torch.optim.optimizer import _foreach_supported_types
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves, tree_map_only
except ImportError as error:
    reason = f"the stand-in GPU needs private parts that torch {torch.__version__} lacks: {error}"
    pytest.skip(reason, allow_module_level=True)

aten = torch.ops.aten
HIDDEN = torch.device("lazy:0")
GENERATOR = torch.Generator()  # the GPU has random numbers of its own


class OnGPU(torch.Tensor):
    """A shell around the CPU tensor `value`."""

    __torch_function__ = _disabled_torch_function_impl
    device = torch.device("cuda:0")

    def __new__(cls, value):
        layout = value.shape, value.stride(), value.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=value.dtype, device=HIDDEN)
        tensor.value = value
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return Rules().__torch_dispatch__(op, types, args, kwargs)

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol):  # for torch.save
        return self.value.__reduce_ex__(protocol)


class Redirect(TorchFunctionMode):
    """Wherever a call names the GPU, torch gets the hidden device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        def hide(x):
            return (
                HIDDEN
                if isinstance(x, str | torch.device) and str(x).startswith(OnGPU.device.type)
                else x
            )

        if function is torch.device:
            return function(*args, **kwargs or {})
        return function(*map(hide, args), **{name: hide(x) for name, x in (kwargs or {}).items()})


def may_stay_on_the_cpu(x, op, args):
    """CUDA accepts indices from the CPU, and a scalar that a pointwise operation only reads."""
    if op.overloadpacket in (aten.index, aten.index_put_) and isinstance(args[0], OnGPU):
        return any(x is index for index in args[1])
    is_written = op._schema.is_mutable and x is args[0]
    return x.dim() == 0 and torch.Tag.pointwise in op.tags and not is_written


def makes_the_host_wait(op, args, kwargs, from_gpu, to_gpu):
    if op is aten.copy_.default:
        return isinstance(args[0], OnGPU) != isinstance(args[1], OnGPU)
    if op is aten._to_copy.default and to_gpu and not from_gpu:
        return not (kwargs.get("non_blocking") and getattr(args[0], "pinned", False))
    if op is aten.index.Tensor:
        # A mask gives a result of unknown size, and indices from the CPU must be copied.
        indices = [index for index in args[1] if index is not None]
        return any(index.dtype == torch.bool or not isinstance(index, OnGPU) for index in indices)
    needs_values = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(op.tags)
    return bool(needs_values) or not to_gpu


@contextmanager
def own_random_numbers(op):
    if torch.Tag.nondeterministic_seeded not in op.tags:
        yield
        return
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(GENERATOR.get_state())
        yield
        GENERATOR.set_state(torch.get_rng_state())


class Rules(TorchDispatchMode):
    """Checks each operation on the GPU, and then runs it on the values."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        from_gpu = any(isinstance(x, OnGPU) for x in tensors)
        to_gpu = kwargs["device"].type == HIDDEN.type if kwargs.get("device") else from_gpu
        if not from_gpu and not to_gpu:
            return op(*args, **kwargs)

        strays = [
            x for x in tensors if not isinstance(x, OnGPU) and not may_stay_on_the_cpu(x, op, args)
        ]
        if from_gpu and strays and op is not aten.copy_.default:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {op} got a CPU tensor"
            )
        if makes_the_host_wait(op, args, kwargs, from_gpu, to_gpu):
            self.waits.append(op)

        values, options = tree_map_only(OnGPU, lambda x: x.value, (args, kwargs))
        if "device" in options:
            options["device"] = torch.device("cpu")
        with own_random_numbers(op):
            result = op(*values, **options)
        if op._schema.is_mutable and result is values[0]:
            result = args[0]
        elif to_gpu:
            result = tree_map_only(torch.Tensor, OnGPU, result)
        if (
            OnGPU.device.type == "mps"
            and isinstance(result, OnGPU)
            and result.dtype == torch.float64
        ):
            raise TypeError(f"MPS has no float64, which {op} made")
        return result


def pin_memory(tensor):
    copy = tensor.clone()
    copy.pinned = True
    return copy


@contextmanager
def gpu(name="cuda:0", bf16=True):
    """A machine whose only accelerator is "cuda:0", with or without bf16, or "mps"."""
    generators = torch.get_device_module(name)
    replacements = [
        (torch.cuda, "is_available", lambda: name != "mps"),
        (torch.cuda, "is_bf16_supported", lambda **_: bf16),
        (torch.cuda, "set_device", lambda _: None),
        (torch.cuda, "is_current_stream_capturing", lambda: False),
        (generators, "manual_seed", GENERATOR.manual_seed),
        (generators, "get_rng_state", lambda *_: GENERATOR.get_state()),
        (generators, "set_rng_state", lambda state, *_: GENERATOR.set_state(state)),
        (torch.mps, "is_available", lambda: name == "mps"),
        (torch.accelerator, "current_accelerator", lambda *_, **__: None),
        (OnGPU, "device", torch.device(name)),
        (torch.Tensor, "pin_memory", pin_memory),
        # With this, Module.to can make shells.
        (torch.__future__, "_swap_module_params_on_conversion", True),
    ]
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        # With this, torch.tensor(..., device=...) copies where Rules sees it.
        _set_only_lift_cpu_tensors(True)
        stack.callback(_set_only_lift_cpu_tensors, False)
        _foreach_supported_types.append(OnGPU)  # so that optimisers take CUDA's foreach path
        stack.callback(_foreach_supported_types.remove, OnGPU)
        stack.enter_context(Redirect())
        yield stack.enter_context(Rules())
