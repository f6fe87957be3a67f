"""The docs run, and cover what there is."""

import re
import shlex
import subprocess
import sys

import pytest
import typer
from hybridloop.cli.app import app
from hybridloop.controller import ServiceFile
from hybridloop.models import ModelFile
from hybridloop.operability import Study
from hybridloop.simulator import Scenario, example_names
from hybridloop.simulator.scenario import FAULTS

from .support import ROOT, hybridloop, write

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.S)


def test_the_tutorial_and_the_python_snippet_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks("tutorial.md", "toml"):
        write(tmp_path / text.split()[1], text)
    commands = "".join(blocks("tutorial.md", "sh")).splitlines()
    assert len(commands) > 5
    for command in commands:
        assert hybridloop(*shlex.split(command)[1:]) == 0, command
    (snippet,) = blocks("identification.md", "python")
    subprocess.run([sys.executable, write(tmp_path / "snippet.py", snippet)], check=True)


@pytest.mark.parametrize(
    ("schema", "page"),
    [(ModelFile, "model-file"), (ServiceFile, "service-file"), (Scenario, "simulator"), (Study, "studies")],
)
def test_the_references_cover_every_key(schema, page):
    described = schema.model_json_schema()
    keys = {key for table in (described, *described["$defs"].values()) for key in table["properties"]}
    assert keys - set(re.findall(r"`(\w+)`", (DOCS / f"{page}.md").read_text())) == set()


def test_every_command_example_and_fault_is_documented():
    text = (DOCS / "commands.md").read_text() + (DOCS / "simulator.md").read_text()
    assert [name for name in (*COMMANDS, *example_names(), *FAULTS) if f"`{name}" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_exist(page):
    text = page.read_text()
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
    for command, rest in re.findall(r"(?:^|\$ |`)hybridloop ([a-z-]+)([^`\n]*)", text.partition("\n## ")[2], re.M):
        flags = {
            flag for parameter in COMMANDS[command].params for flag in (*parameter.opts, *parameter.secondary_opts)
        }
        assert set(re.findall(r"--[a-z-]+", rest)) <= flags
