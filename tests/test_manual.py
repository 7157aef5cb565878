import re
from pathlib import Path

import pytest
import torch

from tests.distributed.launch import results
from torchpp import distributed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", text(page), re.DOTALL))


def run(page):
    """Runs the page's blocks as one script, and returns the arguments of each call of print."""
    printed = []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        exec(code(page), {"__name__": "manual", "print": lambda *values: printed.append(values)})
    return printed


def prints_what_its_comments_say(page):
    promised = re.findall(r"^print\(.*  # (.*)$", code(page), re.MULTILINE)
    assert promised
    assert [" ".join(map(str, values)) for values in run(page)] == promised


def needs_openspiel_and_prints_what_it_says(page):
    pytest.importorskip("pyspiel")
    prints_what_its_comments_say(page)


def finds_the_nearest_solution_with_each_anchored_method(page):
    (tseng,), (baseline,), (scheduled,), (forward,), (count, exact), (inexact,), (_, looped, _) = run(page)
    nearest = torch.tensor([0.8, 0.6], dtype=torch.float64)
    for point in (tseng, scheduled, forward, exact, inexact, looped):
        torch.testing.assert_close(point, nearest, atol=2e-2, rtol=0)
    assert (baseline - nearest).norm() > 0.1
    assert count == 1


def compares_four_methods_in_one_folder(page):
    assert [converged for _, converged, _ in run(page)] == [True] * 4
    assert len({path.parent for path in Path("runs/compare").rglob("events.*")}) == 4


def run_as_a_rank(rank, page):
    distributed.init_process_group = lambda backend: None  # The test has made the group already.
    run(page)


def runs_on_two_ranks(page):
    results(Path.cwd(), run_as_a_rank, page)


# Any other page only has to run.
CHECKS = {
    "api.md": prints_what_its_comments_say,
    "constraints.md": prints_what_its_comments_say,
    "data.md": prints_what_its_comments_say,
    "gradients.md": prints_what_its_comments_say,
    "optimisers.md": prints_what_its_comments_say,
    "own-method.md": compares_four_methods_in_one_folder,
    "paper-methods.md": finds_the_nearest_solution_with_each_anchored_method,
    "scale.md": runs_on_two_ranks,
    "sets.md": prints_what_its_comments_say,
    "smooth.md": prints_what_its_comments_say,
    "trees.md": needs_openspiel_and_prints_what_it_says,
}


@pytest.mark.parametrize("name", sorted({page.name for page in PAGES if code(page)} | set(CHECKS)))
def test_the_code_of_a_page_runs(name, tmp_path, monkeypatch):
    (page,) = (page for page in PAGES if page.name == name)
    assert code(page)
    monkeypatch.chdir(tmp_path)
    CHECKS.get(name, run)(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text(page), flags=re.DOTALL)
    for path, section in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if section:
            headings = re.findall(r"^#+ (.*)$", text(target), re.MULTILINE)
            assert section in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text(PAGES[0])] == []
