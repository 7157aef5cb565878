"""Random games, written by the libraries that people use, read back whole and damaged."""

import io
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

import torchpp


def labelled(payoffs):
    n, m = payoffs.shape
    return pd.DataFrame(payoffs, [f"row{i}" for i in range(n)], [f"col{j}" for j in range(m)])


def sparse_npz(layout):
    return lambda file, a: scipy.sparse.save_npz(file, scipy.sparse.coo_array(a).asformat(layout))


def csr_tensor(payoffs):
    with warnings.catch_warnings(action="ignore"):
        return torch.tensor(payoffs).to_sparse_csr()


def nfg(file, payoffs):
    n, m = payoffs.shape
    numbers = " ".join(f"{x} {-x}" for x in payoffs.T.ravel())
    file.write(f'NFG 1 R "" {{ "a" "b" }} {{ {n} {m} }}\n{numbers}'.encode())


WRITERS = {
    "labelled.csv": lambda file, a: labelled(a).to_csv(file),
    "numbered.csv": lambda file, a: pd.DataFrame(a).to_csv(file),
    "german.csv": lambda file, a: labelled(a).to_csv(file, sep=";", decimal=",", encoding="utf-8-sig"),
    "wide.tsv": lambda file, a: file.write(labelled(a).to_csv(sep="\t").encode("utf-16")),
    "plain.txt": np.savetxt,
    "sheet.xlsx": lambda file, a: labelled(a).to_excel(file, startrow=2, startcol=1),
    "dense.npy": np.save,
    "dense.npz": np.savez_compressed,
    **{f"{layout}.npz": sparse_npz(layout) for layout in ("csr", "csc", "coo", "bsr", "dia")},
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda file, a: scipy.io.mmwrite(file, scipy.sparse.coo_array(a)),
    "dense.pt": lambda file, a: torch.save(torch.nn.Parameter(torch.tensor(a)), file),
    "dict.pt": lambda file, a: torch.save({"epoch": 3, "payoffs": torch.tensor(a)}, file),
    "coo.pt": lambda file, a: torch.save(torch.tensor(a).to_sparse(), file),
    "csr.pt": lambda file, a: torch.save(csr_tensor(a), file),
    "game.nfg": nfg,
}


def written(write, payoffs):
    file = io.BytesIO()
    write(file, payoffs)
    return file.getvalue()


def read(data, **options):
    return torchpp.load(io.BytesIO(data), **options).payoffs.to_dense().numpy()


def random_game(rng):
    shape = rng.integers(2, 7, size=2)
    return rng.normal(scale=30, size=shape).round(2) * (rng.random(shape) < 0.7)


def damaged(data, rng):
    start = rng.integers(len(data))
    end = [start, start + 1, start + 9, len(data)][rng.integers(4)]
    return data[:start] + [b"", b"9", b"-", b"\n", rng.bytes(1)][rng.integers(5)] + data[end:]


def repacked(data, change):
    """Change the members of a zip archive under valid checksums, so that the change reaches the reader."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return file.getvalue()


@pytest.mark.parametrize("name", WRITERS)
def test_random_games_read_back_exactly_without_a_file_name(name):
    rng = np.random.default_rng(0)
    for _ in range(10):
        payoffs = random_game(rng)
        assert np.array_equal(read(written(WRITERS[name], payoffs)), payoffs)


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_a_game_or_one_line_that_names_the_file(tmp_path, name):
    rng, path, messages = np.random.default_rng(1), tmp_path / name, []
    data = written(WRITERS[name], random_game(rng))
    for trial in range(60):
        if data.startswith(b"PK") and trial % 2:
            path.write_bytes(
                repacked(data, lambda _, part: damaged(part, rng) if rng.random() < 0.3 else part)
            )
        else:
            path.write_bytes(damaged(data, rng))
        try:
            assert torchpp.load(path).payoffs.to_dense().isfinite().all()
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 10
    assert all(message.startswith(str(path)) and message.isprintable() for message in messages)


@pytest.mark.parametrize("name", ["dense.npy", "dense.npz", "dense.pt"])
def test_three_dimensions_are_a_batch(name):
    payoffs = np.arange(24.0).reshape(2, 3, 4)
    assert np.array_equal(read(written(WRITERS[name], payoffs)), payoffs)


@pytest.mark.parametrize("name", ["sheet.xlsx", "dense.npy", "csr.npz", "dense.mtx", "sparse.mtx", "coo.pt"])
def test_nan_is_refused_unless_it_is_given_a_value(name):
    data = written(WRITERS[name], np.array([[1, 2], [np.nan, 4]]))
    with pytest.raises(ValueError, match=r"entry \[1, 0\]|line \d"):
        read(data)
    assert read(data, missing=7).tolist() == [[1, 2], [7, 4]]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["dense.mtx", "sparse.mtx"])
def test_a_stored_triangle_is_mirrored(name, sign):
    half = np.arange(16.0).reshape(4, 4) ** 2
    data = written(WRITERS[name], half + sign * half.T)
    assert b"symmetric" in data
    assert np.array_equal(read(data), half + sign * half.T)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array real general\n1000000000 1000000000\n1", "line 2: shape .* is over the limit"),
        ("coordinate real general\n1000000000 1000000000 1\n1 1 1", "over the limit"),
        ("coordinate complex general\n1 1 1\n1 1 1 1", "line 1: this does not declare a real matrix"),
        ("coordinate real general\n2 2 2\n1 1 1", "line 2: this calls for 2 lines of entries"),
        ("coordinate real general\n2 2 2\n1 1 1\n0 1 1", "line 4: this is no cell"),
        ("coordinate real general\n2 2 1\n1 1 x", 'line 3: "x" is not a number'),
        ("coordinate real symmetric\n2 2 2\n2 1 5\n1 2 5", "line 4: .* one triangle"),
    ],
)
def test_a_malformed_mtx_is_refused_with_its_line(text, message):
    with pytest.raises(ValueError, match=message):
        read(f"%%MatrixMarket matrix {text}".encode())


def test_a_large_sparse_game_stays_sparse():
    matrix = scipy.sparse.coo_array(([1.0], ([5], [7])), shape=(10**6, 10**6))
    game = torchpp.load(io.BytesIO(written(scipy.sparse.save_npz, matrix)))
    assert game.payoffs.indices().tolist() == [[5], [7]]


def test_a_small_file_cannot_claim_a_vast_tensor():
    with pytest.raises(ValueError, match="over the limit"):
        read(written(lambda file, a: torch.save(a, file), torch.ones(1).expand(10**6, 10**6)))


@pytest.mark.parametrize("save", [lambda file, a: torch.save(a, file), lambda file, a: np.savez(file, [[a]])])
def test_a_pickle_is_never_run(tmp_path, save):
    marker = tmp_path / "ran"

    class Trap:
        def __reduce__(self):
            return marker.touch, ()

    with pytest.raises(ValueError, match="pickled objects, which are never loaded"):
        read(written(save, Trap()))
    assert not marker.exists()


def workbook(file, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)


@pytest.mark.parametrize(
    "save",
    [
        workbook,
        lambda file, games: np.savez(file, **games),
        lambda file, games: torch.save({name: torch.tensor(a) for name, a in games.items()}, file),
    ],
)
def test_one_of_several_games_must_be_chosen(save):
    data = written(save, {"a": [[1, 2]], "b": [[3, 4]]})
    with pytest.raises(ValueError, match=r'"a", "b"\. Choose one with key="NAME"'):
        read(data)
    with pytest.raises(ValueError, match=r'there is no \w+ "c"'):
        read(data, key="c")
    assert read(data, key="b").tolist() == [[3, 4]]


def test_a_sheet_of_words_is_passed_over():
    assert read(written(workbook, {"Read me": [["About"]], "b": [[3, 4]]})).tolist() == [[3, 4]]


def test_a_formula_counts_as_its_saved_result_and_never_as_missing():
    data = written(workbook, {"a": [[1, 2.125], [3, "=2+2"]]})
    with pytest.raises(ValueError, match='sheet "a", line 2, column 2: the formula has no saved result'):
        read(data, missing=0)
    calculated = repacked(
        data, lambda _, part: part.replace(b"<v />", b"<v>4</v>").replace(b"<v/>", b"<v>4</v>")
    )
    assert read(calculated).tolist() == [[1, 2.125], [3, 4]]


def test_a_missing_extra_is_named(monkeypatch):
    data = written(workbook, {"a": [[1]]})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="pip install openpyxl"):
        read(data)


def test_a_format_that_is_not_read_lists_those_that_are(tmp_path):
    (tmp_path / "game.xls").write_text("1,2")
    with pytest.raises(ValueError, match=r"\.xls files are not read.*\.csv, \.xlsx"):
        torchpp.load(tmp_path / "game.xls")


def test_an_empty_row_or_a_comment_in_a_sheet_is_treated_as_in_its_export():
    with pytest.raises(ValueError, match="line 2: an empty row may be padding or an action"):
        read(written(workbook, {"a": [[1, 2], [], [3, 4]]}), missing=0)
    rows = [[None, "a", "b"], ["# of wins", 1, 2], [], ["y", 3, 4], ["# Means, by seed"]]
    assert read(written(workbook, {"a": rows}), missing=0).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(("decimal", "number"), [("point", 1234), ("comma", 1.234)])
def test_the_decimal_mark_settles_a_sheets_text_and_leaves_its_numbers(decimal, number):
    data = written(workbook, {"a": [[2.125, "1,234"], [3, -1e-7]]})
    with pytest.raises(ValueError, match=f'decimal="{decimal}"'):
        read(data)
    assert read(data, decimal=decimal).tolist() == [[2.125, number], [3, -1e-7]]


def test_a_number_in_a_workbook_is_not_regrouped_by_text_beside_it(tmp_path):
    workbook(tmp_path / "mixed.xlsx", {"game": [["1.234,5", 1.234], [2, 3]]})
    with pytest.raises(ValueError, match=r"1\.234"):
        torchpp.load(tmp_path / "mixed.xlsx")
    assert torchpp.load(tmp_path / "mixed.xlsx", decimal="comma").payoffs.tolist() == [
        [1234.5, 1.234],
        [2, 3],
    ]
