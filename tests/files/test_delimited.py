import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpp._files import InputError, Options, Source, read_game

PAYOFFS = [[0.5, -1.0, 2.0], [3.0, 0.25, -4.0]]
ROWS, COLUMNS = ("up", "down"), ("left", "mid", "right")
LABELLED = ",left,mid,right\nup,0.5,-1,2\ndown,3,0.25,-4\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "game.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_game(Source.of_path(path, Options(**options)))

    return read


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "   ", ", ", ",\t", " ; "])
@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("0.5,-1,2\n3,0.25,-4", (None, None)),
        ("left,mid,right\n0.5,-1,2\n3,0.25,-4", (None, COLUMNS)),
        ("up,0.5,-1,2\ndown,3,0.25,-4", (ROWS, None)),
        (LABELLED, (ROWS, COLUMNS)),
        ("agent" + LABELLED, (ROWS, COLUMNS)),
        (LABELLED[1:], (ROWS, COLUMNS)),
    ],
)
def test_labels_are_found_on_either_side_with_any_delimiter(read, text, labels, delimiter):
    table = read(text.replace(",", delimiter))
    assert table.payoffs.tolist() == PAYOFFS
    assert table.labels == labels


@pytest.mark.parametrize(
    "content",
    [
        LABELLED.encode("utf-8-sig"),
        LABELLED.encode("utf-16"),
        ("\ufeff" + LABELLED).encode("utf-16-be"),
        LABELLED.encode("utf-32"),
        LABELLED.replace("\n", "\r\n"),
        LABELLED.replace("\n", "\r"),
        "\n" + LABELLED.replace("\n", "\n  \n"),
        LABELLED.replace("\n", "\n,,,\n"),
        LABELLED.replace("\n", ",\n"),
        '# scores, "raw\n' + LABELLED + "# end",
        "sep=;\n" + LABELLED.replace(",", ";"),
        LABELLED.replace(",", ";").replace(".", ","),
        LABELLED.replace(",", "\t").replace(".", ","),
        LABELLED.replace("-", "−"),
        LABELLED.encode("utf-16-le"),
        LABELLED.encode("utf-16-be"),
        "Win rates, by agent\nExported,2024-05-01\n\n" + LABELLED,
        "Win rates,,,\n,,,\n" + LABELLED,
        "Win rates of 2024\n" + LABELLED.replace(",", " "),
        "```csv\n" + LABELLED + "```",
        "".join(f",,{line},,\n" for line in LABELLED.split()),
        LABELLED.replace("0.5", "50%").replace("0.25", "25 %"),
        LABELLED.replace("0.5", "1/2").replace("-4", "−8/2"),
        LABELLED.replace("0.5", '"0,5"').replace("0.25", '"0,25"'),
        LABELLED.replace(",", " ").replace(".", ","),
        "\n".join('"' + line.replace(",", '","') + '"' for line in LABELLED.split()),
    ],
)
def test_the_way_a_table_was_saved_does_not_change_it(read, content):
    table = read(content)
    assert table.payoffs.tolist() == PAYOFFS
    assert table.labels == (ROWS, COLUMNS)


@pytest.mark.parametrize(
    ("text", "payoffs"),
    [
        ("7", [[7]]),
        ("1,2,3", [[1, 2, 3]]),
        ("1\n2\n3", [[1], [2], [3]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("1,2,3\n4,5,6\n7,8,9", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("0.0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]]),
        ("+1 .5\n2. 1E-2", [[1, 0.5], [2, 0.01]]),
        ("0,5 1,5\n2,5 3,5".replace(" ", ";"), [[0.5, 1.5], [2.5, 3.5]]),
        ("0,5 1,5\n2,5 3,5", [[0.5, 1.5], [2.5, 3.5]]),
        ("1.234,5;2\n3;4", [[1234.5, 2], [3, 4]]),
        ('"1,234.5",2\n3,4', [[1234.5, 2], [3, 4]]),
        ("Results\n1,2\n,\n3,4", [[1, 2], [3, 4]]),
        ("7.3%,1/3\n1,2", [[0.073, 1 / 3], [1, 2]]),
        ("1.125\t2.250\n3.500\t1.000", [[1.125, 2.25], [3.5, 1]]),
    ],
)
def test_small_plain_tables_are_all_payoffs(read, text, payoffs):
    table = read(text)
    assert table.payoffs.tolist() == payoffs
    assert table.labels == (None, None)


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        (",0,1\n0,5,6\n1,7,8", ("0", "1"), ("0", "1")),
        ("   0  1\n0  5  6\n1  7  8", ("0", "1"), ("0", "1")),
        (",a,b\n9,5,6\n4,7,8", ("9", "4"), ("a", "b")),
        (",0.1,0.2\na,5,6\nb,7,8", ("a", "b"), ("0.1", "0.2")),
        ("step,100,200\n100,5,6\n200,7,8", ("100", "200"), ("100", "200")),
        (",pong,2048\na,5,6\nb,7,8", ("a", "b"), ("pong", "2048")),
        (",attack,none\n7B,5,6\n13B,7,8", ("7B", "13B"), ("attack", "none")),
        ('"10","20"\n5,6\n7,8', None, ("10", "20")),
        ('"a" "b"\n"1" 5 6\n"2" 7 8', ("1", "2"), ("a", "b")),
        (',"a,b","say ""hi"""\n"#1",5,6\n"two\nlines",7,8', ("#1", "two\nlines"), ("a,b", 'say "hi"')),
        ('\ta, b\tc; d\n5" disk\t5\t6\nLlama 2 70\t7\t8', ('5" disk', "Llama 2 70"), ("a, b", "c; d")),
        ("rock,5,6\nrock,7,8", ("rock", "rock"), None),
    ],
)
def test_unusual_labels_are_kept_as_labels(read, text, rows, columns):
    table = read(text)
    assert table.payoffs.tolist() == [[5, 6], [7, 8]]
    assert table.labels == (rows, columns)


@pytest.mark.parametrize("fault", ["", "nan", "NA", "-inf", "1.o", "O.5", "x", "#N/A", "1/0", "1_0", "1e999"])
@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (2, 2), (2, 3), (3, 3)])
@pytest.mark.parametrize(("top", "left"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_one_bad_cell_is_refused_wherever_it_is(read, fault, shape, top, left):
    n, m = shape
    if (n == 1 and left and not top) or (m == 1 and top and not left) or (m == 1 and not fault and not left):
        fault = "nan"  # A lone label is refused anyway, and an empty line is no cell.
    for i, j in np.ndindex(n, m):
        cells = [[f"row{r}"] * left + [f"{3 * r + c + 2}" for c in range(m)] for r in range(n)]
        cells[i][j + left] = fault
        header = [[""] * left + [f"col{c}" for c in range(m)]] * top
        with pytest.raises(InputError, match=r"game\.csv, line \d"):
            read("\n".join(",".join(row) for row in header + cells))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the table is empty"),
        ("# only a comment\n\n", "the table is empty"),
        ("a,b,\n1,2,a\n3,4,b", "line 2, column 3: the last column holds words"),
        ("a,b\n", "line 1: the table has labels but no payoffs"),
        (
            ",a,ppo\n\nx,1,2\ny,3,\n",
            'line 4, column "ppo": the cell is empty. Fill it in, or pass --missing VALUE.',
        ),
        ("1,2\n3,inf", 'line 2, column 2: "inf" is not a finite number'),
        ("nan,nan\n1,2\n3,4", 'line 1, column 1: "nan"'),
        ("a,nan,nan\nb,1,2\nc,3,4", 'line 1, column 2: "nan"'),
        ("5,2\n3,4\n5,6,7", "line 3: the row has 3 cells, but line 1 has 2"),
        ("5,2\n3,4,5\n6,7,8", "line 2: the row has 3 cells, but line 1 has 2"),
        ("a,b\n5,4,5\n3,7,8", "line 2: the row has 3 cells, but line 1 has 2"),
        ("rock\npaper,1,2\nstone,3,4", "If that line is a title, pass --skip-rows 1"),
        ("rock,1\npaper,1,2\nstone,3,4", "line 2: the row has 3 cells"),
        ("0,1,2\n5,3,1\n2,4,6", "line 1: the first row counts 0, 1, 2"),
        ("0,1\n5,3\n2,4", "line 1: the first row counts 0, 1"),
        ("0,0.5,0.1\n1,0.2,0.3\n2,0.4,0.6", "the first column counts 0, 1, 2"),
        ("n,a,b\n0,5,1\n1,2,3\n2,4,6", "the first column counts 0, 1, 2"),
        (",0,-1,1\npaper,1,0,-1\nscissors,-1,1,0", "line 1, column 1"),
        ("1,5;2.5\n3;4", '"1,5" has a decimal comma'),
        ("1,234;2\n3;4", 'line 1, column 1: "1,234" has a decimal comma or grouped digits'),
        ("1;2.000\n3;4", 'line 1, column 2: the point in "2.000" may group thousands'),
        ("0,05,1,5\n2,5,3,5", 'line 1, column 2: ",05" looks like the end of a number'),
        ("50%,40%\n1,2", "line 1: the first row holds percentages"),
        (",a,b\n#1 seed,1,2\nx,3,4", 'line 2, column 1: "#1 seed" may start a row or a comment'),
        ("agent 1 0.5 0.1\nagent 2 0.2 0.3", "Put labels with spaces in quotes"),
        (",a,b\nx,1,2\ny,3,4\nTotal,4,6", 'line 4, column 1: "Total" looks like a summary'),
        (',a,b\n"x,1,2\ny,3,4', "line 2: a quote is never closed"),
        (",a,b\nx,1,2\né,3,4".encode("cp1252") + "\nü,5,6".encode(), "line 3: the text is not valid UTF-8"),
        ("1,2\n3,4\0", "line 2: there is a NUL"),
        (b"\x89PNG\0\0\0\xff", "binary data"),
        (",a,b\x1b[2J\nx,1,2\ny,3,\x07", r'column "b\x1b[2J": "\x07" is not a number'),
    ],
)
def test_a_refusal_names_the_place_and_the_cause(read, content, message):
    with pytest.raises(InputError) as caught:
        read(content)
    assert message in str(caught.value)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_savetxt_with_a_header_reads_back_exactly(read, delimiter):
    payoffs, file = np.random.default_rng(0).normal(size=(4, 3)), io.BytesIO()
    np.savetxt(file, payoffs, delimiter=delimiter, header=delimiter.join("abc") + "\n\nmore", footer="end")
    assert np.array_equal(read(file.getvalue()).payoffs, payoffs)


LABELS = st.lists(st.text('ab ,;"#\t\n1é', max_size=5).map("ab{}z".format), min_size=1, max_size=4)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(LABELS, LABELS, st.sampled_from(",;\t"), st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]))
def test_quoted_labels_from_a_csv_writer_read_back(read, rows, columns, delimiter, quoting):
    payoffs, file = np.random.default_rng(1).normal(size=(len(rows), len(columns))).tolist(), io.StringIO()
    body = [[label, *row] for label, row in zip(rows, payoffs, strict=True)]
    csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([["", *columns], *body])
    table = read(file.getvalue())
    assert table.payoffs.tolist() == payoffs
    assert table.labels == (tuple(rows), tuple(columns))


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.text('012.,,;\t \n\n"#a-\x0c', max_size=24))
def test_any_text_gives_a_consistent_table_or_one_line(read, text):
    try:
        table = read(text)
    except InputError as error:
        message = str(error)
    else:
        message = ""
        assert np.isfinite(table.payoffs).all()
        assert tuple(map(len, table.names)) == table.payoffs.shape
    assert message.isprintable()


@pytest.mark.parametrize(
    ("content", "options", "payoffs"),
    [
        ("0,1,2\n5,3,1", {"labels": "columns"}, [[5, 3, 1]]),
        ("0,1,2\n5,3,1", {"labels": "none"}, [[0, 1, 2], [5, 3, 1]]),
        ("0,7\n1,8\n2,9", {"labels": "rows"}, [[7], [8], [9]]),
        (",9,4\n7,5,6\n3,7,8", {"labels": "both"}, [[5, 6], [7, 8]]),
        (",a\nx,1\ny,2\nSum,3", {"labels": "both"}, [[1], [2], [3]]),
        ("1,234;2\n3;4", {"decimal": "comma"}, [[1.234, 2], [3, 4]]),
        ("1,234;2\n3;4", {"decimal": "point"}, [[1234, 2], [3, 4]]),
        ("1;2.000\n3;4", {"decimal": "comma"}, [[1, 2000], [3, 4]]),
        ("1;2.000\n3;4", {"decimal": "point"}, [[1, 2], [3, 4]]),
        ("0,05\n1,25", {"decimal": "comma"}, [[0.05], [1.25]]),
        ("rock\npaper,1,2\nstone,3,4", {"skip_rows": 1}, [[1, 2], [3, 4]]),
        ("Win rates 2024\n7 2 3\n4 5 6", {"skip_rows": 1}, [[7, 2, 3], [4, 5, 6]]),
        ("Win rates\n7 2 3\n4 5 6", {"skip_rows": 1}, [[7, 2, 3], [4, 5, 6]]),
        (",a,b\na,,1\nb,2,NA", {"missing": 0.5}, [[0.5, 1], [2, 0.5]]),
        ("Боб,1\nАня,2".encode("cp1251"), {"encoding": "cp1251"}, [[1], [2]]),
    ],
)
def test_an_ambiguity_is_settled_by_the_flag_that_its_message_names(read, content, options, payoffs):
    (name,) = options
    with pytest.raises(InputError, match=f"--{name.replace('_', '-')} "):
        read(content)
    assert read(content, **options).payoffs.tolist() == payoffs


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("1,2\n3,inf", {"missing": 0}, '"inf" is not a finite number'),
        ("1,2\n3,#DIV/0!", {"missing": 0}, "is not a finite number"),
        ("1,2\n,\n3,4", {"missing": 0}, "line 2: an empty row may be padding or an action"),
        ("1,2,\n3,4,", {"missing": 0}, "an empty column may be padding or an action"),
        (",1,2\n1,,3\n2,3,", {"missing": 0}, "--labels both if so, or --labels none if not"),
        ("0.5;2\n3;4", {"decimal": "comma"}, '"0.5" is not a number with a decimal comma'),
        ("1,2".encode("utf-16"), {"encoding": "cp1252"}, "byte-order mark says UTF-16"),
        ("1,2", {"skip_rows": 5}, "the table is empty"),
        ("1\n2", {"labels": "rows"}, "labels but no payoffs"),
    ],
)
def test_an_option_does_not_hide_a_fault(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("José,1\nZoë,2".encode("cp1252"), "Windows-1252"),
        (b"Results\n1,2\n3,4", 'Skipped 1 line above the table: "Results"'),
        (b"1,2\n,\n3,4", "Skipped 1 empty row"),
        (b"1,2,\n3,4,", "Skipped 1 empty column"),
    ],
)
def test_what_was_assumed_is_noted(content, note):
    source = Source("game.csv", content)
    read_game(source)
    assert note in " ".join(source.notes)


def test_a_row_of_tabs_is_an_empty_row_only_where_tabs_separate_cells(read):
    with pytest.raises(InputError, match="line 2: an empty row may be padding or an action"):
        read("1\t2\n\t\n3\t4", missing=0)
    for text in ("\t\n1,2\n\t\n3,4", "1 2\n\t\n3 4"):
        assert read(text, missing=0).payoffs.tolist() == [[1, 2], [3, 4]]


def test_a_comment_among_the_rows_is_noted():
    source = Source("game", b"# About\na b\nx 1 2\n#2 seed 3 4\nz 5 6")
    assert read_game(source).row_labels == ("x", "z")
    assert source.notes == ['Skipped 1 line starting with #: "#2 seed 3 4".']
