"""Set the theory and the paper's estimator as one PDF, from the notebooks staged in _proc/."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import yaml
from fastcore.nbio import mk_cell, read_nb, write_nb

STAGED, BOOK = Path("_proc"), Path("build/pdf")
PARTS = {"The estimator": "paper", "The theory": "theory"}
CONTENTS = STAGED / "paper/00_contents.ipynb"  # a table of links to the site, so left out
NOTATION = STAGED / "paper/00_notation.ipynb"  # opens the book, before its parts
LABEL = r"(?:(?<=[#@])|(?<=label: ))(?:eq|fig|tbl|thm|prp|lem|cor|def|exm|sec)-[\w-]*\w"
# Without the reset, the last part would list the bibliography under its last section's number.
BIBLIOGRAPHY = """```{=typst}
#counter(heading).update(0)
#heading(level: 1, numbering: none)[Bibliography]
```

::: {#refs}
:::
"""


def write_chapter(page: Path, chapters: dict[Path, str], last: bool) -> None:
    """Copy a staged notebook into the book: labels made unique, links internal, folded code out."""

    def link(match: re.Match[str]) -> str:
        target = chapters.get(Path(os.path.normpath(page.parent / match[2])))
        return f"[{match[1]}](#chapter-{target})" if target else match[1]

    def adapt(text: str) -> str:
        text = re.sub(LABEL, rf"\g<0>-{chapters[page]}", text)
        return re.sub(r"\[([^\[\]]+)\]\(([\w./]+\.ipynb)(#[^)]*)?\)", link, text)

    nb = read_nb(page)
    front = next(yaml.safe_load_all(nb.cells[0].source))
    nb.cells[0].cell_type = "markdown"
    heading = f"# {front['title']} {{#chapter-{chapters[page]}}}"
    nb.cells[0].source = f"{heading}\n\n*{front['description']}*"
    for cell in nb.cells:
        cell.source = adapt(cell.source).replace("#| code-fold: true", "#| echo: false")
        for output in cell.get("outputs", []):
            if "text/markdown" in output.get("data", {}):
                output["data"]["text/markdown"] = adapt("".join(output["data"]["text/markdown"]))
    if last:
        nb.cells.append(mk_cell(BIBLIOGRAPHY, "markdown"))
    write_nb(nb, BOOK / f"{chapters[page]}.ipynb")


if __name__ == "__main__":
    parts = {title: sorted((STAGED / folder).glob("*.ipynb")) for title, folder in PARTS.items()}
    parts["The estimator"].remove(CONTENTS)
    chapters = {page: f"{page.parent.name}-{page.stem}" for part in parts.values() for page in part}
    chapters[NOTATION] = "index"
    parts["The estimator"].remove(NOTATION)
    shutil.rmtree(BOOK, ignore_errors=True)
    BOOK.mkdir(parents=True)
    for page in chapters:
        write_chapter(page, chapters, last=page == parts["The theory"][-1])
    config = yaml.safe_load(Path(__file__).with_suffix(".yml").read_text(encoding="utf-8"))
    for title, pages in parts.items():
        files = [f"{chapters[page]}.ipynb" for page in pages]
        config["book"]["chapters"].append({"part": title, "chapters": files})
    (BOOK / "_quarto.yml").write_text(yaml.dump(config), encoding="utf-8")
    shutil.copy(STAGED / "references.bib", BOOK)
    command = ["quarto", "render", "--fail-if-warnings", "--log-level=warning"]
    subprocess.run(command, cwd=BOOK, check=True)
    shutil.copy(BOOK / "_book/bmcov.pdf", BOOK.parent)
