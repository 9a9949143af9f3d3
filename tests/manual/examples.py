"""The manual's examples, as its pages and notebooks have them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").rglob("*.md")])


def blocks(text):
    """Each fenced block's language and code."""
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(code):
    """The arguments of each `krillpodym` command in a shell block."""
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    found = [words[1:] for words in lines if words[:1] == ["krillpodym"]]
    return [words[: words.index(">")] if ">" in words else words for words in found]


def coarse(code):
    """The same example on 5° cells, with two draws."""
    code = re.sub(r"(draws[= ])\d+", r"\g<1>2", code)
    return re.sub(r"(resolution[= ])[\d.]+", r"\g<1>5", code)
