"""The Python blocks of docs/own-learner.md, which assert what the page says."""

import re

from support import ROOT


def test_the_blocks_run_in_order():
    page = (ROOT / "docs/own-learner.md").read_text("utf-8")
    blocks, names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    assert len(blocks) == 3
    for block in blocks:
        exec(block, names)
