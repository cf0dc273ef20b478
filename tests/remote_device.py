"""A stand-in for a GPU. Its tensors live on the CPU, but fail like CUDA's when mixed with others or read by numpy."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("xla")  # any name that torch knows and never initialises


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


def _placed(item, remote):
    if not isinstance(item, torch.Tensor) or isinstance(item, Remote) == remote:
        return item
    return item.as_subclass(Remote if remote else torch.Tensor)


class RemoteDevice(TorchFunctionMode):
    """Within this mode, `DEVICE` works."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        if function is torch.device:
            return function(*arguments, **keywords)
        name = function.__self__.__name__ if function.__name__ in ("__get__", "__set__") else function.__name__
        tensors = [t for t in tree_leaves([arguments, keywords]) if isinstance(t, torch.Tensor)]
        remote = any(isinstance(t, Remote) for t in tensors)
        if remote and name in ("device", "is_cpu"):
            return DEVICE if name == "device" else False
        if remote and name in ("numpy", "__array__", "data_ptr"):
            raise TypeError("A remote tensor cannot be read in place. Use cpu() first.")
        target = next((a for a in [keywords.get("device"), *arguments] if isinstance(a, torch.device)), None)
        if name == "cpu" or keywords.get("device") == "cpu":
            target = torch.device("cpu")
        if target is not None:
            arguments, keywords = tree_map(lambda a: "cpu" if a is target else a, (arguments, keywords))
            result = function(*arguments, **keywords)
            moves = isinstance(result, torch.Tensor) and isinstance(result, Remote) != (target == DEVICE)
            return _placed(result.clone() if moves else result, target == DEVICE)
        # CUDA allows copies across devices, and takes a single number from the CPU.
        if name == "copy_":
            return function(*arguments, **keywords)
        if remote and any(t.ndim and not isinstance(t, Remote) for t in tensors):
            raise RuntimeError(f"{name} mixes tensors of two devices.")
        result = function(*arguments, **keywords)
        return tree_map(lambda item: _placed(item, True), result) if remote else result
