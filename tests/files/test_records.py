import gzip
import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

import torchpp

NAMES = ["Ada, Jr.", 'the "Bo"', "Céline", "d;e", "f g", "17"]


@pytest.fixture(autouse=True, params=["numpy", "pyarrow"])
def _parser(request, monkeypatch):
    if request.param == "pyarrow":
        monkeypatch.setattr("torchpp._files.records.text._WORTH_AN_IMPORT", 0)


def load(content, **options):
    return torchpp.load(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


@pytest.mark.parametrize(
    "text",
    [
        "model_a,model_b,winner\nx,y,model_a\ny,z,both_bad\nz,x,model_b",
        "winner,loser\nx,y\nx,z\ny,z",
        "home,away,hs,as\nx,y,2,0\nz,x,0,1\ny,z,1,1",
        '{"a":"x","b":"y","winner":"a"}\n{"a":"z","b":"x","winner":"b"}',
        "# ALTERNATIVE NAME 1: y\n# ALTERNATIVE NAME 2: x\n# ALTERNATIVE NAME 3: z\n"
        "5: 2,1,3\n3: 1,3,2\n1: 3,2,1",
        '```json\n[{"a":"x","b":"y","winner":"a"}]\n```\n',
        "# ALTERNATIVE\xa0NAME 1: y\n# ALTERNATIVE NAME 2: x\n5: 2,1",
        "Model A,Model B,Winner\nx,y,model_a\nz,x,B\ny,z,tie (bothbad)",
        "model_a,model_b,winner_model_a,winner_model_b,winner_tie\nx,y,1,0,0\nz,x,0,1,0\ny,z,0,0,1",
        "loser,winner,count\nx,y,2\ny,x,3\nz,x,1",
        "left;right;winner;weight\nx;y;left;0,6\nx;y;right;0,25\nx;y;y;0,25\nz;x;x;1",
    ],
)
def test_x_wins_with_no_flag(text):
    game = load(text)
    solution = torchpp.solve(game)
    assert abs(solution.value) < 1e-8
    assert solution.strategies[0][game.labels[0].index("x")] > 1 - 1e-8


def matches():
    """Random records, and their margins by a plain count."""
    random = np.random.default_rng(0)
    sides, scores = random.choice(NAMES, (2, 300)), random.integers(0, 3, (2, 300))
    frame = pd.DataFrame(
        {
            "note": ['see\n# this, "too"'] * 300,
            "home": sides[0],
            "away": sides[1],
            "home_score": scores[0],
            "away_score": scores[1],
            "count": random.integers(0, 9, 300) / 4,
        }
    )
    net, total = np.zeros((2, 6, 6))
    for _, a, b, ours, theirs, weight in frame.itertuples(index=False):
        i, j = sorted(NAMES).index(a), sorted(NAMES).index(b)
        net[i, j] += weight * np.sign(ours - theirs)
        total[i, j] += weight
    return frame, (net - net.T) / (total + total.T + np.eye(6))


def workbook(frame):
    frame.to_excel(book := io.BytesIO(), index=False)
    return book.getvalue()


WRITERS = {
    "csv": lambda frame: frame.to_csv(),
    "by line": lambda frame: frame.to_csv(index=False) + "\n# The end\n,,,,,\n",
    "title": lambda frame: "Season 3\n\n" + frame.to_csv(index=False, lineterminator="\r\n"),
    "old Mac": lambda frame: "Season 3\r" + frame.to_csv(index=False).replace("\n", "\r"),
    "semicolons": lambda frame: frame.to_csv(sep=";", decimal=",").encode("cp1252"),
    "tabs": lambda frame: frame.rename(columns=str.upper).to_csv(sep="\t").encode("utf-16"),
    "spaces": lambda frame: frame.to_csv(sep=" ", index=False),
    "quoted": lambda frame: frame.to_csv(quoting=1).encode("utf-8-sig"),
    "gzip": lambda frame: gzip.compress(frame.to_csv().encode()),
    "xlsx": workbook,
    "jsonl": lambda frame: frame.to_json(orient="records", lines=True),
    "jsonl.gz": lambda frame: gzip.compress(frame.to_json(orient="records", lines=True).encode("utf-16")),
    "lists": lambda frame: json.dumps(frame.to_dict("list")),
    "parquet": lambda frame: frame.to_parquet(row_group_size=70),
    "categories": lambda frame: frame.astype({"home": pd.CategoricalDtype([*NAMES, "unused"])}).to_parquet(),
} | {
    orient: lambda frame, orient=orient: frame.to_json(orient=orient, indent=1)
    for orient in ("records", "columns", "index", "split", "table")
}


@pytest.mark.parametrize("form", [*WRITERS, "frame"])
def test_records_survive_a_round_trip(form):
    frame, margins = matches()
    game = torchpp.load(frame) if form == "frame" else load(WRITERS[form](frame))
    assert game.labels[0] == tuple(sorted(NAMES))
    np.testing.assert_allclose(game.payoffs, margins, atol=1e-15)
    assert 'higher of "home_score" and "away_score", counted by "count".' in " ".join(game.notes).lower()


def test_flags_name_columns_of_any_name():
    frame, margins = matches()
    text = frame.set_axis(list("npqrst"), axis=1).to_csv()
    np.testing.assert_allclose(
        load(text, pairs="p,q", scores="r,s", weights="t").payoffs, margins, atol=1e-15
    )
    assert load("up,down\nb,a", pairs="up,down").payoffs.tolist() == [[0, -1], [1, 0]]


def test_outcomes_hold_the_counts():
    game = load("a,b,winner,count\ny,x,a,2\nx,y,a,5\nx,y,tie,1\nx,z,a,0")
    assert game.labels[0] == ("x", "y", "z")
    outcomes = {name: each.tolist() for name, each in game.outcomes.items()}
    assert outcomes == {"first": [0], "second": [1], "wins": [5], "ties": [1], "losses": [2]}


def test_named_pairs_ignore_a_count_but_say_so():
    game = load("a,b,winner,count\nx,y,a,3\nx,y,b,1", pairs="a,b,winner")
    assert game.payoffs[0, 1] == 0
    assert 'To count it by "count", pass weights=' in game.notes[0]


def test_a_table_stays_a_table_whatever_its_columns_are_called():
    game = load("winner,loser\n7,4\n5,9")
    assert game.payoffs.tolist() == [[7, 4], [5, 9]]
    assert "If the rows are matches" in game.notes[0]
    assert load('{"lr": 1}\t1\t5\n{"lr": 2}\t7\t3\n').payoffs.tolist() == [[1, 5], [7, 3]]


def test_a_competitor_keeps_a_name_that_could_be_an_outcome():
    assert load("left,right,winner\nboth,x,both").payoffs[0, 1] == 1
    assert load("model_a,model_b,winner\nb,a,a").payoffs[0, 1] == 1


@pytest.mark.parametrize("twin", ["gpt_4", "gpt 4", "GPT4", "ｇｐｔ－４", "gpt–4"])
def test_names_that_differ_in_punctuation_or_width_get_a_note(twin):
    assert "count as two competitors" in load(f"winner,loser\ngpt-4,x\n{twin},x").notes[-1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("left,right,winner\nx,y,left", {"pairs": "left,right"}, '"left" would win every match'),
        ("winner,loser\nx,y", {"pairs": "loser,winner"}, '"loser" would win every match'),
        ("winner,loser\nx,y\nwinner,loser\ny,x", {}, 'line 3, column "winner": "winner" is no competitor'),
        ("winner,loser\nx,y\nDraw,x", {}, 'line 3.*"Draw" is no competitor'),
        ("winner,loser,tie\nx,y,1\ny,z,0", {}, "pairs="),
        ("a,b,left,right,winner\nx,y,x,y,x", {}, "pairs="),
        ("a,b,winner\nx,y,a\n\nx,y,c", {}, 'line 4, column "winner": "c" names no winner'),
        ("a,b,winner,count\nx,y,a,1\nx,y,a,-2", {}, 'line 3, column "count": the weight is -2'),
        ("a,b,winner,count\nx,y,a,1\nx,y,a,inf", {}, 'line 3, column "count": "inf" is not a finite'),
        ("winner,loser\nx,y\nx,y,z\n", {}, "line 3: the row has 3 cells"),
        ("winner,loser\nx,y\n#1,y\n", {}, "may start a row or a comment"),
        ("a;b;winner;count\nx;y;a;1.000\nx;y;b;2", {}, "line 2.*may group thousands"),
        ("home,away,hs,as\nx,y,1,0\nx,y,NA,NA", {"missing": 0}, 'line 3, column "hs": "NA" is no number'),
        ("a,b,winner\nx,y,a", {"decimal": "comma"}, "decimal does not apply"),
        ("a,b,winner\nx,y,a", {"weights": "winner"}, "named twice"),
        ("a,b,c", {"pairs": "a,b,c", "scores": "d,e"}, "scores does not apply"),
        ('winner,loser\nx,y\nx,"z\ny,z', {}, "line 3: a quote is never closed"),
        ('{"winner":"x","loser":"y"}\n\n{"winner":"x"}', {}, 'line 3, column "loser": the cell is empty'),
        ('{"winner":"x","loser":"y"}\n{"winner":"x","lo', {}, "line 2, column 15: this is not valid JSON"),
        ('[{"winner":"x","loser":["y"]}]', {}, "record 1.*a string or a number"),
        ('[{"winner":"x","loser":"y"},3]', {}, "record 2: this is not an object"),
        ('{"p":[{"winner":"x","loser":"y"}],"q":[{"a":1}]}', {}, "key"),
        ('{"p":[1,2],"q":[3]}', {}, "no records"),
        (gzip.compress(b"winner,loser\nx,y")[:-6], {}, "damaged or cut short"),
        (pd.DataFrame({"winner": ["x"], "loser": ["y"]}).to_parquet()[:-9], {}, "damaged"),
        (pd.DataFrame({"winner": ["x", "x"], "loser": ["y", None]}).to_parquet(), {}, "row 1.*is empty"),
        (pd.DataFrame({"winner": ["x"], "loser": [["y"]]}).to_parquet(), {}, "not names or numbers"),
        (pd.DataFrame({"p": [1.0], "q": [2.0]}).to_parquet(), {}, "do not show which are the competitors"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_a_refusal_names_the_place_and_the_cause(content, options, message):
    with pytest.raises(ValueError, match=message):
        load(content, **options)


def test_limits_are_checked(monkeypatch):
    monkeypatch.setattr("torchpp._files.archive.MOST_GUNZIPPED_BYTES", 100)
    monkeypatch.setattr("torchpp._files.records.parquet.MOST_RECORDS", 100)
    for form in ("gzip", "parquet"):
        with pytest.raises(ValueError, match=r"over.* 100\b"):
            load(WRITERS[form](matches()[0]))


def test_parquet_names_the_package_that_it_lacks(monkeypatch):
    content = WRITERS["parquet"](matches()[0])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        load(content)
