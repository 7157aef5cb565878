"""MkDocs hooks. The README is the home page and its table the navigation; the reference is the docstrings."""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PARTS = ("sets", "terms", "operators", "methods", "optim", "distributed", "openspiel")
MODULES = ("torchpp", *(f"torchpp.{part}" for part in PARTS))


def on_config(config):
    rows = re.findall(r"^\| ([\w ]+) \| (\[.*) \|$", README.partition("## Manual")[2], re.MULTILINE)
    sections = [
        {part: [{title: page} for title, page in re.findall(r"\[([^]]+)\]\(docs/([^)]+)\)", links)]}
        for part, links in rows
    ]
    reference = [{module: f"reference/{module}.md"} for module in MODULES]
    config.nav = [{"Home": "index.md"}, *sections, {"Classes and functions": reference}]


def on_files(files, config):
    pages = {
        "index.md": README.replace("](docs/", "]("),
        "LICENSE": (ROOT / "LICENSE").read_text(encoding="utf-8"),
        **{f"reference/{module}.md": reference(module) for module in MODULES},
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def reference(name):
    module = importlib.import_module(name)
    members = [each for each in module.__all__ if not inspect.ismodule(getattr(module, each))]
    return "\n\n".join([f"# {name}", *(f"::: {name}.{member}" for member in members)])
