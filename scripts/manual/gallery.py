"""The notebooks as pages, with the outputs that are stored in them, and a gallery of their pictures."""

import json
import re
from base64 import b64decode
from html import escape
from io import BytesIO

from latex2mathml.converter import convert
from PIL import Image, ImageStat

CODE_OR_FORMULA = re.compile(r"(```.*?```|`[^`]+`)|\$\$(.+?)\$\$|\$(.+?)\$", re.S)
THUMBNAIL = 640, 400
WIDE = "---\nhide: [toc]\n---"


def in_order(folder):
    """By the numbers in their names, so that 10 follows 9."""
    return sorted(folder.glob("*.ipynb"), key=lambda path: int(path.stem.partition("_")[0]))


def page_of(path):
    return f"notebooks/{path.stem}.md"


def files(folder):
    """The content of each file of this part of the site, by its name."""
    contents = {}
    cards = []
    for path in in_order(folder):
        cells = json.loads(path.read_bytes())["cells"]
        pictures = {}
        blocks = [block for cell in cells for block in blocks_of(cell, path.stem, pictures)]
        blocks.insert(1, f"[Download this notebook]({path.name}){{ .download download }}")
        contents[page_of(path)] = "\n\n".join([WIDE, *blocks])
        contents[f"notebooks/{path.name}"] = path.read_bytes()
        contents[f"notebooks/{path.stem}/thumbnail.png"] = thumbnail(pictures)
        contents |= {f"notebooks/{name}": picture for name, picture in pictures.items()}
        cards.append(card(path.stem, "".join(cells[0]["source"])))
    contents["notebooks/index.md"] = "\n\n".join(
        [
            WIDE,
            "# Notebooks",
            '<div class="grid cards gallery" markdown>',
            *cards,
            "</div>",
        ]
    )
    return contents


def blocks_of(cell, stem, pictures):
    """A cell as Markdown. Its pictures are added to `pictures`."""
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        yield with_formulas(source)
        return
    yield f"````python\n{source}\n````"
    for output in cell.get("outputs", []):
        data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
        if film := re.search(r'data:image/gif;base64,([^"]+)', data.get("text/html", "")):
            yield added(pictures, f"{stem}/{len(pictures)}.gif", film[1])
        elif "image/png" in data:
            yield added(pictures, f"{stem}/{len(pictures)}.png", data["image/png"])
        elif text := data.get("text/plain") or "".join(output.get("text", "")):
            yield f'<pre class="output">{escape(text.rstrip())}</pre>'


def added(pictures, name, encoded):
    pictures[name] = b64decode(encoded)
    return f"![The picture that the code above draws]({name})"


def with_formulas(markdown):
    """LaTeX becomes MathML, which browsers show without a script or a font from elsewhere."""

    def converted(found):
        code, displayed, inline = found.groups()
        if code:
            return code
        mathml = convert(displayed or inline, display="block" if displayed else "inline")
        # Markdown treats <math> as a block, unless it stands within other HTML.
        return f'<span class="formula">{mathml}</span>'

    return CODE_OR_FORMULA.sub(converted, markdown)


def thumbnail(pictures):
    """The most colourful picture, which is usually a wave and not a graph."""
    image = max(map(middle_frame, pictures.values()), key=saturation)
    image.thumbnail(THUMBNAIL)
    file = BytesIO()
    image.save(file, "png")
    return file.getvalue()


def middle_frame(picture):
    image = Image.open(BytesIO(picture))
    image.seek(image.n_frames // 2)
    return image.convert("RGB")


def saturation(image):
    return ImageStat.Stat(image.convert("HSV")).mean[1]


def card(stem, opening):
    """A notebook's picture, title and first sentence."""
    heading, _, text = opening.partition("\n")
    title = heading.lstrip("# ")
    sentence = re.split(r"(?<=\.)\s|\n\n", text.strip())[0].replace("\n", " ")
    return f"- [![]({stem}/thumbnail.png)**{title}**]({stem}.md)\n\n    {with_formulas(sentence)}"
