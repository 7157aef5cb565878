"""The processes of the default `torch.distributed` group, and the few ways in which they talk."""

import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_RECENT_WORK: deque[Any] = deque(maxlen=2)
"""Were gloo's thread the last to hold a message, it would need the GIL to free it. In torch 2.5
`destroy_process_group` holds the GIL while it waits for that thread, and both would hang."""


class Ranks:
    """Every rank must make the same calls in the same order. It holds no state, so modules can be copied."""

    def __init__(self) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "There is no process group. Start the script with torchrun, "
                "and call torch.distributed.init_process_group() first."
            )
        self.rank, self.size = dist.get_rank(), dist.get_world_size()

    @property
    def device(self) -> torch.device:
        """Where messages must be. NCCL carries nothing from the CPU."""
        if "cpu" in dist.get_backend_config():
            return torch.device("cpu")
        return torch.device("cuda", torch.cuda.current_device())

    def share(self, count: int) -> slice:
        """This rank's run of `count` things. The first ranks take one more where they do not divide."""
        each, extra = divmod(count, self.size)
        first = self.rank * each + min(self.rank, extra)
        return slice(first, first + each + (self.rank < extra))

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.MAX)

    def any(self, flag: bool) -> bool:
        return bool(self.max(torch.tensor([int(flag)], device=self.device)))

    def each(self, *numbers: int) -> list[list[int]]:
        """Every rank's numbers."""
        table = torch.zeros(self.size, len(numbers), dtype=torch.int64, device=self.device)
        table[self.rank] = torch.tensor(numbers)
        return self.sum(table).tolist()

    def alike(self, *numbers: int) -> bool:
        return all(theirs == list(numbers) for theirs in self.each(*numbers))

    def broadcast(self, data: bytes | None, source: int = 0) -> bytes | None:
        """What the rank `source` passed."""
        length = self.each(-1 if data is None else len(data))[source][0]
        if length <= 0:
            return None if length else b""
        buffer = bytearray(data if data is not None and self.rank == source else length)
        tensor = torch.frombuffer(buffer, dtype=torch.uint8).to(self.device)
        self._finish(dist.broadcast(tensor, source, async_op=True))
        return tensor.cpu().numpy().tobytes()

    @staticmethod
    @contextmanager
    def all_or_none(ranks: "Ranks | None") -> Iterator[None]:
        """An error on one rank becomes one on all. The block itself must not talk to other ranks."""
        try:
            yield
        except Exception as error:
            if ranks is not None:
                ranks.share_failure(error)
            raise
        if ranks is not None:
            ranks.share_failure(None)

    @staticmethod
    @contextmanager
    def same_bits(ranks: "Ranks | None") -> Iterator[None]:
        """Deterministic kernels, without which a GPU's `index_add` would take each rank its own way.

        A call that has none may still run in the user's F, since all ranks get the same sum of its values.
        """
        with ExitStack() as stack:
            if ranks is not None and not torch.are_deterministic_algorithms_enabled():
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", ".*use_deterministic_algorithms", UserWarning)
                # The public function would also import the compiler, and change its settings.
                was_lenient = torch.is_deterministic_algorithms_warn_only_enabled()
                stack.callback(torch._C._set_deterministic_algorithms, False, warn_only=was_lenient)
                torch._C._set_deterministic_algorithms(True, warn_only=True)
            yield

    def share_failure(self, error: Exception | None) -> None:
        """Raise on the ranks that pass None, if any other does not."""
        kinds = (RuntimeError, ValueError, TypeError, OSError)
        kind = -1 if error is None else next((i for i, k in enumerate(kinds) if isinstance(error, k)), 0)
        for rank, (code,) in enumerate(self.each(kind)):
            if code >= 0:
                message = self.broadcast(str(error).encode(errors="replace"), rank) or b""
                if error is None:
                    raise kinds[code](f"On rank {rank}: {message.decode()}")
                return

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        result = tensor.clone(memory_format=torch.contiguous_format)
        self._finish(dist.all_reduce(result, operation, async_op=True))
        return result

    def _finish(self, work: Any) -> None:
        _RECENT_WORK.append(work)
        try:
            work.wait()
        except RuntimeError as error:
            # Not a RuntimeError, which a method would take for a failure of autograd and work around.
            raise ConnectionError(
                f"Rank {self.rank} lost contact with another rank, which has died or timed out. "
                "Start the job again; with a checkpoint it resumes."
            ) from error
