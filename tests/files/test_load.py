import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchpp

TEXT = ",left,right\nup,3,-1\ndown,-2,4\n"
BOTS = Path(__file__).resolve().parents[3] / "shared" / "data" / "payoffs" / "rrps_bots.csv"


def test_a_path_an_open_file_and_a_frame_give_the_same_labelled_game(tmp_path):
    path = tmp_path / "game.csv"
    path.write_text(TEXT)
    with path.open() as text, path.open("rb") as binary:
        frames = pd.read_csv(path, index_col=0), pd.read_csv(path), pd.read_csv(path, dtype=str, index_col=0)
        for source in (path, str(path), text, binary, *frames):
            game = torchpp.load(source)
            assert game.payoffs.tolist() == [[3, -1], [-2, 4]]
            assert game.labels == (("up", "down"), ("left", "right"))


def test_row_minimizes_reaches_the_game():
    game = torchpp.load(io.StringIO("1,2\n3,4"), row_minimizes=True)
    assert torchpp.solve(game).value == pytest.approx(2)


def test_a_frame_is_copied_and_its_default_numbering_is_no_label():
    frame = pd.DataFrame(np.eye(2))
    game = torchpp.load(frame)
    game.payoffs.zero_()
    assert (game.labels, frame.iloc[0, 0]) == ((None, None), 1)


@pytest.mark.parametrize("dtype", ["float64", "Int64", "object"])
def test_a_hole_in_a_frame_is_named_or_filled(dtype):
    frame = pd.DataFrame({"a": [1, None], "b": [3, 4]}, index=["x", "y"], dtype=dtype)
    with pytest.raises(ValueError, match=r'row "y", column "a": the cell is empty.*missing=VALUE'):
        torchpp.load(frame)
    game = torchpp.load(frame, missing=0.5)
    assert game.payoffs.tolist() == [[1, 3], [0.5, 4]]
    assert game.notes == ("Filled 1 of 4 cells with 0.5.",)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (io.StringIO("0,1,2\n5,3,1"), {}, 'Pass labels="columns" if so, or labels="none" if not'),
        (io.StringIO(TEXT), {"labels": True}, "^labels must be both"),
        (io.StringIO(TEXT), {"skip_rows": 1.5}, "^skip_rows must be a whole number"),
        (io.StringIO(TEXT), {"missing": "0"}, "^missing must be a finite number"),
        (io.StringIO(TEXT), {"encoding": "cp1252"}, "encoding does not apply to a file opened as text"),
        (pd.DataFrame([[1]]), {"decimal": "comma"}, "decimal does not apply to a DataFrame"),
        (pd.DataFrame([[1j]]), {}, "is not a number"),
        (pd.DataFrame(), {}, "empty"),
    ],
)
def test_messages_speak_of_keywords(source, options, message):
    with pytest.raises(ValueError, match=message):
        torchpp.load(source, **options)


def test_an_array_is_sent_to_matrix_game():
    with pytest.raises(TypeError, match="MatrixGame"):
        torchpp.load(np.eye(2))


def cells(spell):
    return lambda frame: frame.map(spell).to_csv()


SAVED_FORMS = {
    "semicolons and decimal commas": lambda frame: frame.to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda frame: frame.to_csv(decimal=","),
    "spaces and decimal commas": lambda frame: frame.to_csv(sep=" ", decimal=","),
    "tabs in UTF-16": lambda frame: frame.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "aligned with spaces": lambda frame: frame.to_string(),
    "byte-order mark": lambda frame: frame.to_csv().encode("utf-8-sig"),
    "code page": lambda frame: frame.rename(index={"boom": "bôom"}).to_csv().encode("cp1252"),
    "old line ends": lambda frame: frame.to_csv(lineterminator="\r"),
    "title and comment": lambda frame: "Bots, mean returns\n# 1000 throws\n\n" + frame.to_csv(),
    "title without labels": lambda frame: "Mean returns\n" + frame.to_csv(header=False, index=False),
    "empty rows": lambda frame: frame.to_csv().replace("\n", "\n" + "," * 43 + "\n"),
    "row labels": lambda frame: frame.to_csv(header=False),
    "column labels": lambda frame: frame.to_csv(index=False),
    "numeric index and header": lambda frame: pd.DataFrame(frame.to_numpy()).to_csv(),
    "numeric header": lambda frame: pd.DataFrame(frame.to_numpy()).to_csv(index=False),
    "numeric index": lambda frame: pd.DataFrame(frame.to_numpy()).to_csv(header=False),
    "percentages": cells(lambda x: f"{100 * x:.1f}%"),
    "fractions": cells(lambda x: f"{round(1000 * x)}/1000"),
    "Unicode minus": cells(lambda x: str(x).replace("-", "−")),
}


@pytest.mark.skipif(not BOTS.exists(), reason="the public games are not beside the checkout")
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_each_saved_form_of_a_public_table_gives_the_clean_payoffs(form):
    frame = pd.read_csv(BOTS, index_col=0)
    saved = SAVED_FORMS[form](frame)
    game = torchpp.load(io.BytesIO(saved.encode() if isinstance(saved, str) else saved))
    assert np.array_equal(game.payoffs.numpy(), frame.to_numpy())


def test_a_packed_file_is_read_packed_or_once_gzip_has_opened_it(tmp_path):
    path = tmp_path / "game.csv.gz"
    path.write_bytes(gzip.compress(TEXT.encode()))
    with gzip.open(path) as file:
        assert torchpp.load(file).payoffs.tolist() == [[3, -1], [-2, 4]]
    for packed in (path, io.BytesIO(path.read_bytes())):
        assert torchpp.load(packed).payoffs.tolist() == [[3, -1], [-2, 4]]


def test_the_saved_index_of_a_filtered_frame_is_no_action():
    game = torchpp.load(pd.read_csv(io.StringIO(",a,b\n10,1,2\n20,3,4\n30,5,6")).iloc[1:])
    assert (game.payoffs.tolist(), game.labels) == ([[3, 4], [5, 6]], (("20", "30"), ("a", "b")))


def test_a_flag_in_the_users_own_text_stays_as_it_is():
    with pytest.raises(ValueError, match=r'column "run --key b": .* pass missing=VALUE'):
        torchpp.load(io.StringIO(",a,run --key b\nx,1,\ny,3,4"))
