"""A process group that can be formed again when torchrun restarts its ranks."""

import time
from datetime import timedelta
from typing import Any

import torch.distributed as dist

_POLL_SECONDS = 0.01


def init_process_group(backend: str | None = None, timeout: timedelta | None = None, **options: Any) -> None:
    """`torch.distributed.init_process_group` for a job that `torchrun --max-restarts` may start again.

    torchrun keeps its store from one attempt to the next, where the plain function reads the addresses of
    dead ranks and fails. Here each attempt has keys of its own.

    Args:
        backend: `"gloo"` for CPUs, or `"nccl"` for GPUs.
        timeout: How long a rank waits for the others, now and at each message. By default PyTorch's.
        options: Passed on, such as `device_id`.
    """
    patience = timeout or dist.constants.default_pg_timeout
    stores: Any = dist  # It declares no exports, and some builds have no stores.
    shared, rank, size = next(stores.rendezvous("env://", timeout=patience))
    store = stores.PrefixStore("torchpp", shared)
    attempt = _announce_attempt(store, size, patience) if rank == 0 else _ask_for_attempt(store, rank)
    own = stores.PrefixStore(f"attempt {attempt}", store)
    dist.init_process_group(backend, store=own, rank=rank, world_size=size, timeout=timeout, **options)


# torchrun's own count of restarts will not do, since it can differ between machines. So rank 0 numbers the
# attempt, and answers each rank's latest request, which no earlier attempt can have answered.


def _announce_attempt(store: Any, size: int, patience: timedelta) -> int:
    attempt, waiting = store.add("attempts", 1), list(range(1, size))
    deadline = time.monotonic() + patience.total_seconds()
    while waiting := [rank for rank in waiting if not store.check([f"joined {rank} {attempt}"])]:
        if time.monotonic() > deadline:
            raise ConnectionError(f"Rank {waiting[0]} did not join the process group within {patience}.")
        for rank in waiting:
            store.set(f"answer {rank} {store.add(f'requests {rank}', 0)}", str(attempt))
        time.sleep(_POLL_SECONDS)
    return attempt


def _ask_for_attempt(store: Any, rank: int) -> int:
    attempt = int(store.get(f"answer {rank} {store.add(f'requests {rank}', 1)}"))
    store.set(f"joined {rank} {attempt}", "")
    return attempt
