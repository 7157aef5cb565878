import io

import pytest
import torch

import torchpp

LEGEND = "Blue from 0.6\nGreen from 0.4\nYellow from 0.2\nRed below 0.2\n"


def load(text, **options):
    return torchpp.load(io.StringIO(text), **options)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    ("text", "labels", "note"),
    [
        ("p,q,name\n7,5,x\n3,4,y", (("x", "y"), ("p", "q")), "Took the row labels"),
        ("7,5,agent 1\n3,4,agent 2", (("agent 1", "agent 2"), None), "Took the row labels"),
        ("Results\np,q,name,\n7,5,x,\n3,4,y,", (("x", "y"), ("p", "q")), "Took the row labels"),
        (",p,q,Notes\nx,7,5,\ny,3,4,rerun in week 3", (("x", "y"), ("p", "q")), "Skipped the last column"),
        (",p,q\nx,7,5,good\ny,3,4,poor", (("x", "y"), ("p", "q")), "Skipped the last column"),
        ("p,q,remark\n7,5,good\n3,4,poor", (None, ("p", "q")), "Skipped the last column"),
    ],
)
def test_a_last_column_of_words_is_read_or_skipped_with_a_note(text, labels, note, delimiter):
    game = load(text.replace(",", delimiter))
    assert (game.payoffs.tolist(), game.labels) == ([[7, 5], [3, 4]], labels)
    assert game.notes[-1].startswith(note)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p,q,r\n7,5,x\n3,4,6\n1,2,y", "line 2"),
        ("p,q,r\n7,5,pending\n3,4,pending", "the last column holds words"),
        ("p,q,r\n7,5,win\n3,4,loss", "the last column holds words"),
        ("p,q,name\n7,5,x\n3,4,y\n10,9,Total", 'line 4: "Total" looks like a summary'),
        ("p,q,name\n7,5,x\n3,4o,y\n1,2,z", 'line 3, column "q": "4o"'),
        ("p,q,name\n#DIV/0!,5,x\n3,4,y\n1,2,z", "line 2, column 1: .* may start a row"),
        ("0,5;1,5\n2,5;3,5\n4,5;.", r'line 3, column 2: "\." is not a finite number'),
        ("0,5;1,5\n2,5;3,5\n4,5;5.5", 'line 3, column 2: "5.5" is not a number with a decimal comma'),
        ("Results\n7,5\n3,4\n.,6", r'line 4, column 1: "\." is not a finite number'),
    ],
)
def test_a_refusal_points_at_the_cell_at_fault(text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


def test_a_lone_point_may_be_filled_in_among_decimal_commas():
    assert load("0,5;1,5\n2,5;.", missing=0).payoffs.tolist() == [[0.5, 1.5], [2.5, 0]]


@pytest.mark.parametrize("table", [",p,q\nx,7,5\ny,3,4", "7;5\n3;4", "x 7 5\ny 3 4", "x\t7\t5\ny\t3\t4"])
def test_the_advice_under_a_legend_skips_all_of_it(table):
    with pytest.raises(ValueError, match="skip_rows=4"):
        load(LEGEND + table)
    assert load(LEGEND + table, skip_rows=4).payoffs.tolist() == [[7, 5], [3, 4]]


@pytest.mark.parametrize("protocol", [2, 4])
def test_a_legacy_torch_file_is_called_that(protocol, tmp_path):
    torch.save(
        torch.eye(2), tmp_path / "a.pt", pickle_protocol=protocol, _use_new_zipfile_serialization=False
    )
    with pytest.raises(ValueError, match=r"legacy format of torch\.save"):
        torchpp.load(tmp_path / "a.pt")
