"""The processes of the default `torch.distributed` group, and the few ways in which they talk."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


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
        try:
            work.wait()
        except RuntimeError as error:
            # Not a RuntimeError, which a method would take for a failure of autograd and work around.
            raise ConnectionError(
                f"Rank {self.rank} lost contact with another rank, which has died or timed out. "
                "Start the job again; with a checkpoint it resumes."
            ) from error
