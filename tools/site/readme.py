"""README.md and its figure, from nbs/index.ipynb."""

from tools.site.book import Book, PageError
from tools.site.convert import HERE, pandoc
from tools.site.notebook import read_document

FIGURES = "index_files"  # the folder that nbdev-readme would use


def readme_files(book: Book) -> dict[str, bytes]:
    """What README.md and its figures should hold, by their paths in the repository."""
    document = read_document(book.nbs / "index.ipynb", FIGURES)
    text, problems = pandoc(
        book,
        document.markdown,
        "--to=gfm",
        "--wrap=preserve",
        "--columns=1",  # no padding in tables, so that an edit changes one line
        f"--lua-filter={HERE / 'readme.lua'}",
    )
    if problems:
        raise PageError("\n".join(problems))
    return {"README.md": text.encode(), **document.images}


def update_readme(book: Book, *, check: bool) -> list[str]:
    """Bring the README up to date or, with `check`, only list the files that are not."""
    wanted: dict[str, bytes | None] = {
        f"{FIGURES}/{path.name}": None for path in (book.root / FIGURES).glob("*")
    }
    wanted.update(readme_files(book))
    stale = []
    for name, data in wanted.items():
        path = book.root / name
        if data == (path.read_bytes() if path.exists() else None):
            continue
        if check:
            stale.append(f"{name}: does not match nbs/index.ipynb; run `make readme`")
        elif data is None:
            path.unlink()
        else:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(data)
    return stale
