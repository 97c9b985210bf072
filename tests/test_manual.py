"""The manual's `sh` and `python` blocks run in order, page by page. `console` blocks need a user's things."""

import re

import click
import pytest
from manual_pages import ROOT, TUTORIAL, blocks, run_blocks

from esl_jax.cli.main import main

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("device/*.md")])


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python") and page != TUTORIAL], ids=name
)
def test_blocks_run(page, esl, tmp_path, monkeypatch):
    """tests/calib/test_rehearsal.py runs the tutorial, and measures the rig that it makes."""
    monkeypatch.chdir(tmp_path)
    run_blocks(page, esl)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_commands_that_cannot_run_here_name_real_flags(page):
    for line in re.findall(r"(?:^|^\$ |`)esl ([a-z][^`\n]*)", page.read_text(encoding="utf-8"), re.M):
        command, words = main, line.split("#")[0].split()
        while isinstance(command, click.Group) and words and not words[0].startswith("-"):
            command = command.get_command(click.Context(command), words.pop(0))
            assert command is not None, line
        flags = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= flags | {"--help"}, line


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in headings]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []
