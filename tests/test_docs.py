"""The examples in the README and the manual run, and their links lead somewhere.

Blocks fenced as `python` or `sh` run, in the order of their page and in one empty folder. Those
that need something a test lacks, such as a cluster, are fenced as `py` or `bash`.
"""

import contextlib
import io
import json
import re
import shlex
import textwrap
from pathlib import Path

import pytest

from coxjax._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
SETTING_UP = {"make", "pip", "pytest"}


def examples(page):
    """Each block and its language, padded so that a traceback shows the page's own line numbers."""
    text = page.read_text("utf-8")
    return [
        (block[1], "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2]))
        for block in BLOCK.finditer(text)
        if block[1] in ("python", "sh")
    ]


def commands(source):
    for line in source.replace("\\\n", " ").replace(" && ", "\n").splitlines():
        if words := shlex.split(line, comments=True):
            yield words


def run_command(words):
    target = None
    if words[-2:-1] == [">"]:
        *words, _, target = words
    assert words[0] == "coxjax", f"A test cannot run {words[0]}. Fence its block as bash."
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as output:
        try:
            status = main(words[1:])
        except SystemExit as ending:
            status = ending.code
    assert not status, shlex.join(words)
    if target:
        output.flush()
        Path(target).write_bytes(output.buffer.getvalue())


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, source in examples(page):
        if language == "python":
            exec(compile(source, str(page), "exec"), namespace)
            continue
        for words in commands(source):
            if words[0] not in SETTING_UP:
                run_command(words)


def prose(page):
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n".join("".join(cell["source"]) for cell in cells)
    return BLOCK.sub("", text)


def links(page):
    return re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in [*PAGES, *ROOT.glob("notebooks/*.ipynb")]:
        for link in links(page):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not (target.exists() and (not anchor or anchor in anchors(target))):
                broken.append(f"{page.name}: {link}")
    assert not broken


def test_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(PAGES[0]))
