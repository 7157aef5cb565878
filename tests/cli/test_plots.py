import io
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchpp
from torchpp._monitors.plots import History, Trace, draw


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF"), ("a.svg", b"<?xml")])
def test_plot_writes_the_format_of_its_extension_without_pyplot(cli, monkeypatch, name, start):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert cli("solve clones.csv --no-log --plot", name).code == 0
    assert Path(name).read_bytes().startswith(start)


def test_a_batch_with_nothing_to_converge_is_plotted(cli):
    np.save("batch.npy", np.zeros((3, 1, 2)))
    assert cli("solve batch.npy --no-log --plot a.png").code == 0
    assert Path("a.png").exists()


def test_the_figure_shows_the_played_actions_as_plain_text():
    history = History()
    solution = torchpp.solve(torchpp.MatrixGame([[3, -1, 2], [-2, 4, 5]]), callback=history)
    names = [[r"$\nope$", "\x1b石"], ["a", "b", "c"]]
    figure = draw("$^$", names, [Trace("", solution.strategies, history)])
    figure.savefig(io.BytesIO(), format="raw", dpi=30)  # Bad mathtext raises here, a missing glyph warns.
    rows, columns, convergence = figure.axes
    assert [label.get_text() for label in rows.get_yticklabels()] == [r"$\nope$", r"\x1b\u77f3"]
    assert [bar.get_width() for bar in rows.patches] == pytest.approx([0.6, 0.4])
    assert len(columns.patches) == 2
    gaps = convergence.lines[0].get_ydata()
    assert gaps[-1] < -7 < gaps[0]


def test_a_long_history_is_thinned_evenly_and_keeps_both_ends():
    history, one = History(), torch.ones(1)
    for step in range(9002):
        history(SimpleNamespace(step=step, gap=one, v=one[None], epsilon=one))
    assert [check.step for check in history.checks] == [*range(0, 9002, 4), 9001]
