"""The manual as a site, and its agreement with the code."""

import re
import subprocess
import sys

import pytest
import typer
from manual.examples import PAGES, ROOT, blocks, commands

import krillpodym_jax as kp
from krillpodym_jax.cli.app import app


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    listed = set(re.findall(r"^::: krillpodym_jax\.(\w+)$", text, re.MULTILINE))
    assert listed == set(kp.__all__) - {"__version__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_uses_only_names_and_options_that_exist(page):
    text = page.read_text("utf-8")
    assert set(re.findall(r"\bkp\.([a-zA-Z]\w*)", text)) <= {*kp.__all__, "NAME"}
    for language, code in blocks(text):
        if language == "python":
            compile(code, page.name, "exec")
        for words in commands(code) if language == "sh" else ():
            command = typer.main.get_command(app)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            command.make_context("krillpodym", words)


def test_each_how_to_is_at_most_five_lines():
    _, *jobs = (ROOT / "docs/how-to.md").read_text("utf-8").split("\n### ")
    lines = [[x for _, code in blocks(job) for x in code.splitlines() if x] for job in jobs]
    assert jobs and all(1 <= len(job) <= 5 for job in lines)


def test_the_citation_file_has_this_version():
    assert f"\nversion: {kp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocstrings", reason="needs the docs extra")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.slow
def test_the_site_builds_with_the_docstrings(site):
    assert "Steps between maps" in (site / "reference/runs.html").read_text("utf-8")


@pytest.mark.slow
def test_the_site_in_a_browser(site, faults_in):
    (site / "404.html").unlink()  # it is for a server's own use
    assert faults_in(site) == []


@pytest.mark.slow
def test_the_browser_finds_each_kind_of_fault(tmp_path, faults_in):
    # The script asks this page's own server for a file, under another name.
    (tmp_path / "bad.html").write_text(
        '<img alt="lost" src="lost.png"><p style="width: 600px">wide</p>'
        "<script>new Image().src = `http://localhost:${location.port}/x.png`</script>"
    )
    faults = "\n".join(faults_in(tmp_path))
    assert "unloaded figure: lost" in faults and "asks for http://localhost" in faults
    assert "360 px: off the page" in faults and "1400 px: off the page" not in faults
