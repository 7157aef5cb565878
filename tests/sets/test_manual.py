import re
from pathlib import Path


def test_the_examples_run_and_print_what_they_say(capsys):
    page = (Path(__file__).parents[2] / "docs" / "sets.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    promised = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    exec(code, {"__name__": "manual"})
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
