"""Finds and runs the blocks of code in the manual's pages."""

import re
import shlex
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)
    return [(language, code) for language, code in found if language in languages]


def run_blocks(page, esl):
    """In order, in the current folder. Returns each `esl` command with what it printed."""
    names, printed = {}, []
    for language, code in blocks(page, "sh", "python"):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("esl "):
                printed.append((line, esl(*shlex.split(line, comments=True)[1:]).stdout))
            else:
                subprocess.run(line, shell=True, check=True)
    return printed
