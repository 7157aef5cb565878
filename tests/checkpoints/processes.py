"""Real processes that are cheap to start, because they fork from one that has imported torch."""

import multiprocessing
import time
from contextlib import contextmanager

from torchpp import _kernel

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "pytest",
        "torchpp.distributed",
        "torchpp._cli.ranks",
        "torchpp._monitors.dashboards",
        "torchpp._monitors.events",
        "torchpp._saved.checkpoint",
        # Autograd imports this on its first backward pass.
        "torch.fx.experimental.symbolic_shapes",
    ]
)


def _on_path(use_kernel, function, arguments):
    """The server that forks has the environment of whichever test started it."""
    _kernel.enabled = use_kernel
    function(*arguments)


@contextmanager
def started(function, *arguments):
    process = CONTEXT.Process(target=_on_path, args=(_kernel.enabled, function, arguments))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def wait_until(condition, *processes):
    deadline = time.monotonic() + 60
    while not condition():
        assert all(process.is_alive() for process in processes), "a process ended too soon"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.0005)


def exit_code(process):
    process.join(60)
    assert not process.is_alive(), "the process hangs"
    return process.exitcode
