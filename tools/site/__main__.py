"""python -m tools.site: build the site, check single pages, or write the README."""

import argparse
import sys
from pathlib import Path

from tools.site.book import Book, PageError
from tools.site.build import build_site, convert_all
from tools.site.readme import update_readme


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m tools.site", description="Render the notebooks from their stored outputs."
    )
    commands = parser.add_subparsers(dest="command", help="by default, write the site to _docs/")
    check = commands.add_parser("check", help="check the markup of some notebooks; write nothing")
    check.add_argument("notebooks", nargs="+", type=Path)
    readme = commands.add_parser("readme", help="write README.md from nbs/index.ipynb")
    readme.add_argument("--check", action="store_true", help="only fail if it is out of date")
    options = parser.parse_args(arguments)
    if not Path("_quarto.yml").is_file() or not Path("nbs").is_dir():
        parser.error("run this from the top of the repository, beside _quarto.yml and nbs/")
    book = Book.read(Path.cwd())

    if options.command == "check":
        paths = [path.resolve() for path in options.notebooks]
        for path in paths:
            if not (path.is_file() and path.suffix == ".ipynb" and path.is_relative_to(book.nbs)):
                parser.error(f"{path} is not a notebook under nbs/")
        _, problems = convert_all(book, [path.relative_to(book.nbs).as_posix() for path in paths])
        done = "The markup is sound."
    elif options.command == "readme":
        try:
            problems = update_readme(book, check=options.check)
        except PageError as error:
            problems = [f"index.ipynb: {line}" for line in str(error).splitlines()]
        done = "README.md is up to date."
    else:
        problems = build_site(book, book.root / "_docs")
        done = f"Wrote {len(book.pages)} pages. Read them with: python -m http.server -d _docs"
    print("\n".join(problems) or done, file=sys.stderr if problems else sys.stdout)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
