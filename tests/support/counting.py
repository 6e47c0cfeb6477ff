"""Counts what a solve asks of a PyTorch device."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
# These make the host wait for a value, or for the size of their result.
WAITS = (aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select)


class Counts(TorchDispatchMode):
    """Sees every operation.

    `products` are operations on a matrix with one of the given shapes, and count as nothing else.
    `views` launch nothing. `vectors` are new tensors of at least `long` entries, and `scalars` are
    all shorter ones. `read` and `written` are the entries that cross to and from the host.
    """

    def __init__(self, shape, long):
        super().__init__()
        self._shapes, self._long = (shape, shape[::-1]), long
        self.total = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        inputs, outputs = _tensors((args, *(kwargs or {}).values())), _tensors(result)
        if func.is_view or func is aten._unsafe_view.default:
            self.total["views"] += 1
        elif any(tensor.shape[-2:] in self._shapes for tensor in inputs):
            self.total["products"] += 1
        elif not self._is_transfer(func, inputs, outputs):
            self.total["operations"] += 1
            for tensor in outputs:
                if not any(tensor is given for given in inputs):
                    self.total["vectors" if tensor.numel() >= self._long else "scalars"] += 1
        return result

    def _is_transfer(self, func, inputs, outputs):
        from_device = any(not tensor.is_cpu for tensor in inputs)
        if from_device and (func.overloadpacket in WAITS or any(t.is_cpu for t in outputs)):
            self.total.update(reads=1, read=sum(t.numel() for t in outputs) or 1)
            return True
        # A CPU scalar is passed to a kernel by value, except in a copy.
        sources = [t for t in inputs if t.is_cpu and (t.ndim or func is aten.copy_.default)]
        if sources and any(not tensor.is_cpu for tensor in outputs):
            self.total.update(writes=1, written=sum(tensor.numel() for tensor in sources))
            return True
        return False


def _tensors(tree):
    if isinstance(tree, list | tuple):
        return [tensor for branch in tree for tensor in _tensors(branch)]
    return [tree] if isinstance(tree, torch.Tensor) else []
