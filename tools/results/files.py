"""One stored table: its rows, when each part was measured, and work not yet finished."""

import io
import json
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

Unit = dict[str, Any]
Key = tuple[str, ...]
WHOLE = "all"  # the only part of a file that is not divided


def _parse(text: str) -> pd.DataFrame:
    """Rows are kept as text, so that those which are not made again stay as they are."""
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def _replace(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}")
    draft.write_text(text, encoding="utf-8", newline="\n")
    draft.replace(path)


@dataclass(frozen=True)
class Project:
    """Where results go, and the code that measures them."""

    data: Path
    unfinished: Path
    stamp: dict[str, str]
    digest: str


@dataclass
class Result:
    """What a page passed to `stored`, with the means to act on it."""

    project: Project
    name: str
    measure: Callable[..., Any]
    units: Sequence[Unit]
    sample: Sequence[Unit]
    by: str | None = None
    timed: Collection[str] = ()
    rtol: float = 1e-3
    atol: float = 1e-6

    def __post_init__(self) -> None:
        self.keys = list(self.units[0])
        self.file = self.project.data / f"{self.name}.csv"
        self.record_file = self.project.data / "made" / f"{self.name}.json"
        declared = {self.key(unit) for unit in self.units}
        if len(declared) < len(self.units):
            raise ValueError(f"{self.name} lists a unit twice.")
        if not self.timed and (stray := [u for u in self.sample if self.key(u) not in declared]):
            raise ValueError(f"The sample of {self.name} holds {stray[0]}, which is not a unit.")
        if bare := [part for part in self.parts if not self.of(part, self.sample)]:
            raise ValueError(f"The sample of {self.name} has no unit of the part {bare[0]!r}.")

    def key(self, unit: Unit) -> Key:
        return tuple(str(unit[key]) for key in self.keys)

    @cached_property
    def parts(self) -> list[str]:
        return list(dict.fromkeys(str(u[self.by]) for u in self.units)) if self.by else [WHOLE]

    def of(self, part: str, units: Iterable[Unit]) -> list[Unit]:
        return [unit for unit in units if not self.by or str(unit[self.by]) == part]

    def rows(self) -> dict[Key, list[dict[Any, str]]]:
        """The stored rows, by unit."""
        found: dict[Key, list[dict[Any, str]]] = {}
        if self.file.exists():
            table = _parse(self.file.read_text(encoding="utf-8"))
            for row in table.to_dict("records") if set(self.keys) <= set(table) else ():
                found.setdefault(tuple(row[key] for key in self.keys), []).append(row)
        return found

    def records(self) -> dict[str, list[dict[str, Any]]]:
        """For each part, a stamp for every run that gave it rows."""
        return json.loads(self.record_file.read_bytes()) if self.record_file.exists() else {}

    def missing(self, part: str) -> list[Unit]:
        rows = self.rows()
        return [unit for unit in self.of(part, self.units) if self.key(unit) not in rows]

    def _run(self, unit: Unit) -> str:
        """The unit's rows as CSV."""
        value = self.measure(**unit)
        table = pd.DataFrame([value] if isinstance(value, dict) else value)
        if table.empty:
            raise ValueError(f"{self.name} measured no row for {unit}.")
        table = table.assign(**unit)[list(dict.fromkeys([*self.keys, *table]))]
        return table.to_csv(index=False, float_format="%.6g")

    def _agree(self, new: str, old: str) -> bool:
        """Numbers, also several in one entry, must be close. Other text must be equal."""
        with suppress(ValueError):
            a, b = (np.array(text.split(), float) for text in (new, old))
            return a.shape == b.shape and np.allclose(a, b, self.rtol, self.atol, equal_nan=True)
        return new == old

    def _differences(self, live: pd.DataFrame, kept: pd.DataFrame) -> Iterable[str]:
        if len(live) != len(kept) or set(live) - set(kept):
            yield f"{len(live)} rows of {list(live)}, but {len(kept)} of {list(kept)} are stored"
            return
        for column in live.columns.difference(list(self.timed)):
            for new, old in zip(live[column], kept[column], strict=True):
                if not self._agree(new, old):
                    yield f"{column} is {new or 'empty'}, but {old or 'nothing'} is stored"

    def check(self, part: str) -> list[str]:
        """How the live sample differs from the file."""
        faults = [f"{unit} is not stored" for unit in self.missing(part)[:1]]
        rows = self.rows()
        for unit in self.of(part, self.sample):
            live = _parse(self._run(unit))
            if kept := rows.get(self.key(unit)):
                found = list(self._differences(live, pd.DataFrame(kept)))
                faults += [f"{unit}: {fault}" for fault in found[:1]]
        return faults

    def _resumed(self, journal: Path) -> dict[Key, dict[str, Any]]:
        """The units that an interrupted run finished, if the code has not changed since."""
        done = {}
        for line in journal.read_bytes().splitlines() if journal.exists() else ():
            with suppress(ValueError):  # a line that was cut short
                entry = json.loads(line)
                if entry["code"] == self.project.digest:
                    done[tuple(entry["key"])] = entry
        return done

    def _measured(self, part: str, units: list[Unit], journal: Path) -> dict[Key, dict[str, Any]]:
        """The rows and the seconds of each unit, which go to the journal as they come."""
        done = self._resumed(journal)
        journal.parent.mkdir(parents=True, exist_ok=True)
        for unit in self.of(part, self.sample) if self.timed else ():
            self._run(unit)  # so that no first call, with its imports, is on the clock
        for unit in tqdm(units, f"{self.name}:{part}", leave=False, disable=None):
            if (key := self.key(unit)) not in done:
                start = time.process_time()
                rows = self._run(unit)
                took = time.process_time() - start
                done[key] = {"key": key, "rows": rows, "seconds": took, "code": self.project.digest}
                with journal.open("a", encoding="utf-8") as log:
                    log.write("\n" + json.dumps(done[key]))
        return {key: done[key] for key in map(self.key, units)}

    def make(self, part: str, afresh: bool) -> None:
        """Measure the part's missing units, or all of them."""
        units = self.of(part, self.units) if afresh else self.missing(part)
        journal = self.project.unfinished / f"{self.name}.{part.encode().hex()}.jsonl"
        done = self._measured(part, units, journal)

        rows = self.rows() | {key: _parse(done[key]["rows"]).to_dict("records") for key in done}
        table = pd.DataFrame([row for unit in self.units for row in rows.get(self.key(unit), [])])
        _replace(self.file, table.to_csv(index=False, lineterminator="\n"))

        records = self.records()
        whole = len(units) == len(self.of(part, self.units))
        earlier = [] if whole else records.get(part, [])
        seconds = round(sum(entry["seconds"] for entry in done.values()), 1)
        records[part] = [*earlier, self.project.stamp | {"seconds": seconds}]
        records = {name: records[name] for name in self.parts if name in records}
        _replace(self.record_file, json.dumps(records, indent=1, ensure_ascii=False) + "\n")
        journal.unlink(missing_ok=True)
