"""Draw the pictures that follow a block of code in the README or the manual, by running that code.

To draw them, run `python -m manual.pictures` in scripts/.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
from paper.report import save_small

ROOT = Path(__file__).parents[2]
BLOCK_AND_PICTURE = re.compile(r"^```python\n(.*?)^```(?:\n\n!\[[^\]]*\]\(([^)]+)\))?", re.S | re.M)


def draw(page):
    blocks = BLOCK_AND_PICTURE.findall(page.read_text("utf-8"))
    while blocks and not blocks[-1][1]:
        blocks.pop()
    names = {"__name__": "__main__"}
    for code, picture in blocks:
        exec(compile(code, page.name, "exec"), names)
        if picture:
            save_small(plt.gcf(), page.parent / picture)
            print(page.parent / picture, flush=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        draw(page)
