"""The tensors that require grad and that a function reads without being passed them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchpp.operators._autograd import graph_behind


class StandIns(TorchFunctionMode):
    """Gives each operation a leaf in place of a captured tensor, so that each batch's graph ends there.

    `pairs` are the known ones, as (tensor, leaf). Any other gets a new leaf when it is met.
    """

    def __init__(self, pairs: Sequence[tuple[Tensor, Tensor]], arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self._pairs = {id(tensor): (tensor, leaf) for tensor, leaf in pairs}
        self._originals = {id(leaf): tensor for tensor, leaf in pairs}
        self._arguments = {id(tensor): tensor for tensor in arguments}
        self._local = dict(self._arguments)
        """What was made for this batch. It is kept alive, so that no other tensor gets its id."""

    @contextmanager
    def for_batch(self) -> Iterator[None]:
        try:
            with self:
                yield
        finally:
            self._local = dict(self._arguments)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._stand_in, (args, kwargs or {}))
        result = func(*args, **kwargs)
        self._local.update((id(each), each) for each in tree_leaves(result) if isinstance(each, Tensor))
        return result

    def _stand_in(self, tensor: Tensor) -> Tensor:
        key = id(tensor)
        if key not in self._pairs:
            if key in self._local or key in self._originals or not tensor.requires_grad:
                return tensor
            leaf = tensor.detach().requires_grad_()
            self._pairs[key], self._originals[id(leaf)] = (tensor, leaf), tensor
        return self._pairs[key][1]

    def sources(self, output: Tensor) -> tuple[list[Tensor], bool]:
        """The captured tensors that `output` depends on, and whether all of them came by a stand-in."""
        leaves = [node.variable for node in graph_behind(output) if hasattr(node, "variable")]
        replaced = [self._originals[id(leaf)] for leaf in leaves if id(leaf) in self._originals]
        missed = [leaf for leaf in leaves if id(leaf) not in self._originals and id(leaf) not in self._local]
        return replaced + missed, not missed
