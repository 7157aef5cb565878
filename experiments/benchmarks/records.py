"""`torchpp.load` against pandas on a million match records: `python -m experiments.benchmarks.records`."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks.reading import seconds
from torchpp import load


def make_records(count: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    names = np.array([f"model-{i}-instruct" for i in range(100)])
    return {
        "id": np.arange(count),
        "model_a": random.choice(names, count),
        "model_b": random.choice(names, count),
        "winner": random.choice(["model_a", "model_b", "tie", "both_bad"], count),
        "score_a": random.integers(0, 6, count),
        "score_b": random.integers(0, 6, count),
        "weight": random.random(count).round(6),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--without-pyarrow", action="store_true", help="hide it from both readers")
    parser.add_argument("--only", default="", metavar="WORDS", help="only the forms with this in their name")
    options = parser.parse_args()
    if options.without_pyarrow:
        sys.modules["pyarrow"] = None
    import pandas as pd  # It looks for pyarrow as it is imported.

    whole = pd.DataFrame(make_records(options.records))
    votes, scores = whole[["model_a", "model_b", "winner"]], whole.drop(columns="winner")
    forms = {
        "CSV, 3 columns": ("a.csv", partial(votes.to_csv, index=False), pd.read_csv),
        "CSV, all in quotes": ("b.csv", partial(votes.to_csv, index=False, quoting=1), pd.read_csv),
        "CSV from Windows, in UTF-8": (
            "w.csv",
            partial(votes.to_csv, index=False, lineterminator="\r\n", encoding="utf-8-sig"),
            pd.read_csv,
        ),
        "CSV, gzipped": (
            "c.csv.gz",
            partial(votes.to_csv, index=False, compression={"method": "gzip", "compresslevel": 1}),
            pd.read_csv,
        ),
        "CSV, scores and distinct weights": ("d.csv", partial(scores.to_csv, index=False), pd.read_csv),
        "JSON": ("e.json", partial(votes.to_json, orient="records"), pd.read_json),
        "JSON Lines": (
            "f.jsonl",
            partial(votes.to_json, orient="records", lines=True),
            partial(pd.read_json, lines=True),
        ),
        "Parquet": ("g.parquet", votes.to_parquet, pd.read_parquet),
    }
    print("| Form | MB | `load`, s | pandas, s | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (file, write, read) in forms.items():
            if options.only not in name or (options.without_pyarrow and not name.startswith("CSV")):
                continue
            write(path := Path(folder, file))
            if not load(path).payoffs.allclose(load(read(path)).payoffs, rtol=0, atol=1e-14):
                raise SystemExit(f"{name}: the two readers disagree.")
            readers = partial(load, path), partial(read, path)
            ours, theirs = np.min([list(map(seconds, readers)) for _ in range(options.repeats)], axis=0)
            size = path.stat().st_size / 1e6
            print(f"| {name} | {size:.0f} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |")


if __name__ == "__main__":
    main()
