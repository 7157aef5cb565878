import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["gradients.md", "smooth.md"])
def test_the_examples_run_and_print_what_they_say(name, capsys):
    page = (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    promised = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    exec(code, {"__name__": "manual"})
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
