"""Reading the manual's commands, and running them as its reader would."""

import io
import re
import shlex
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from mrsinode.cli import main

DOCS = Path(__file__).parents[2] / "docs"


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def commands(block):
    """The arguments of each call of mrsinode."""
    lines = [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]
    return [words[words.index("mrsinode") + 1 :] for words in lines]


def steps(page):
    """The text of a walk-through's numbered sections, by number."""
    sections = re.split(r"^## ", (DOCS / page).read_text("utf-8"), flags=re.M)
    return {int(text[0]): text for text in sections if text[0].isdigit()}


def run(words):
    """What the command prints. It must succeed."""
    with redirect_stdout(printed := io.StringIO()), redirect_stderr(printed):
        status = main(words)
    assert status == 0, printed.getvalue()
    return printed.getvalue()


@contextmanager
def started(words):
    """A command that runs until it is stopped. It must then end well."""
    command = [sys.executable, "-m", "mrsinode", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
    assert process.returncode == 0


def printed_until(process, words):
    printed = ""
    while words not in printed:
        printed += (line := process.stdout.readline())
        assert line, f"It ended after: {printed}"
    return printed
