"""Draw the pictures that follow a block of code in the README or the manual, by running that code.

To draw them, run `python -m manual.pictures` in scripts/. Name pages, such as `tutorial.md`, to draw only
their pictures.
"""

import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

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
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if unknown := set(sys.argv[1:]) - {page.name for page in pages}:
        sys.exit(f"The manual has no page {', '.join(sorted(unknown))}.")
    # Some blocks write files.
    with TemporaryDirectory() as folder, chdir(folder):
        for page in pages:
            if page.name in sys.argv[1:] or not sys.argv[1:]:
                draw(page)
