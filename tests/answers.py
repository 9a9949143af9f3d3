"""A command's last line is the first thing that its page says."""

import re
from html import unescape


def ends_with_the_answer_of(page, printed):
    opening = re.search(r"</h1>\s*<p[^>]*>(.+?)</p>", page.read_text("utf-8"))[1]
    return unescape(opening) == printed.splitlines()[-1]
