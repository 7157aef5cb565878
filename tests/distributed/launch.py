"""Two real ranks, on the loopback address with gloo."""

import os
import pickle
import socket
import sys
import traceback
import warnings
from contextlib import ExitStack, contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from tests.checkpoints.processes import exit_code, started

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


def _rank(rank, store, function, arguments):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    warnings.simplefilter("error")
    dist.init_process_group("gloo", store.as_uri(), timedelta(seconds=100), 2, rank)
    try:
        outcome = function(rank, *arguments)
    except BaseException as error:
        traceback.print_exc(file=sys.stderr)
        outcome = error
    store.with_suffix(f".{rank}").write_bytes(pickle.dumps(outcome))


@contextmanager
def two_ranks(folder, function, *arguments):
    """Yields the processes, and a function that waits for a rank's result or error."""
    store = folder / f"store-{len(list(folder.iterdir()))}"
    with ExitStack() as stack:
        processes = [stack.enter_context(started(_rank, rank, store, function, arguments)) for rank in (0, 1)]

        def outcome(rank):
            assert exit_code(processes[rank]) == 0
            return pickle.loads(store.with_suffix(f".{rank}").read_bytes())

        yield processes, outcome


def outcomes(folder, function, *arguments):
    with two_ranks(folder, function, *arguments) as (_, outcome):
        return [outcome(0), outcome(1)]


def results(folder, function, *arguments):
    both = outcomes(folder, function, *arguments)
    for outcome in both:
        if isinstance(outcome, BaseException):
            raise outcome
    return both
