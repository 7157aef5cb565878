"""`torchpp.load` against numpy.loadtxt on a large CSV: `python -m experiments.benchmarks.reading`."""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from torchpp import load


def seconds(read: Callable[[], object]) -> float:
    began = time.process_time()
    read()
    return time.process_time() - began


def peak_bytes(read: Callable[[], object]) -> int:
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def labelled(text: str) -> str:
    rows = text.splitlines()
    header = "".join(f",agent{j}" for j in range(len(rows)))
    return "\n".join([header, *(f"agent{i},{row}" for i, row in enumerate(rows))])


FORMS: dict[str, tuple[str, Callable[[str], str]]] = {
    "17 digits": ("%.17g", str),
    "3 decimals": ("%.3f", str),
    "whole numbers": ("%.0f", str),
    "labels, CRLF": ("%.6f", lambda text: labelled(text).replace("\n", "\r\n")),
    "semicolons, decimal commas": ("%.6f", lambda text: text.replace(",", ";").replace(".", ",")),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    payoffs = np.random.default_rng(0).uniform(-9, 9, (options.size, options.size))

    print("| Form | MB | `load`, s | `loadtxt`, s | Ratio | Peak memory, MB |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        plain, saved = Path(folder, "plain.csv"), Path(folder, "saved.csv")
        for name, (digits, respell) in FORMS.items():
            # loadtxt gets the same numbers in the one form that it reads unaided.
            np.savetxt(plain, payoffs, digits, ",")
            saved.write_bytes(respell(plain.read_text()).encode())
            readers = partial(load, saved), partial(np.loadtxt, plain, delimiter=",")
            if not np.array_equal(readers[0]().payoffs, readers[1]()):
                raise SystemExit(f"{name}: the two readers disagree.")
            ours, theirs = np.min([list(map(seconds, readers)) for _ in range(options.repeats)], axis=0)
            size, peak = saved.stat().st_size / 1e6, peak_bytes(readers[0]) / 1e6
            print(f"| {name} | {size:.0f} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} | {peak:.0f} |")


if __name__ == "__main__":
    main()
