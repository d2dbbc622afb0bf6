"""The date and the commit at which a part was measured."""

import hashlib
import platform
import subprocess
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

LIBRARIES = ("numpy", "scipy", "scikit-learn")


def _git(root: Path, *arguments: str | Path) -> str:
    """What git prints, which is nothing outside a repository or without git."""
    command = ["git", "--no-optional-locks", *arguments]
    try:
        return subprocess.run(command, cwd=root, capture_output=True, text=True).stdout.strip()
    except FileNotFoundError:
        return ""


def stamp(root: Path, *sources: Path) -> dict[str, str]:
    """Today, the last commit that main shares with us, and whether `sources` have changed since.

    A later commit would be lost to the reader when its branch is rebased.
    """
    bases = (_git(root, "merge-base", "HEAD", main) for main in ("main", "origin/main", "HEAD"))
    commit = next(filter(None, bases), "")
    edited = _git(root, "diff", "--name-only", commit, "--", *sources)
    added = _git(root, "ls-files", "--others", "--exclude-standard", "--", *sources)
    versions = ", ".join(f"{library} {version(library)}" for library in LIBRARIES)
    return {
        "date": f"{datetime.now(UTC):%Y-%m-%d}",
        "commit": commit[:7] or "unknown",
        "note": "with later changes" if edited or added else "",
        "machine": f"{platform.machine()}, Python {platform.python_version()}, {versions}",
    }


def digest(package: Path, page_code: str) -> str:
    """Tells whether an interrupted run had today's code, committed or not."""
    modules = b"".join(file.read_bytes() for file in sorted(package.rglob("*.py")))
    return hashlib.sha256(modules + page_code.encode()).hexdigest()
