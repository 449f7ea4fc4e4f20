"""What a study is asked to read."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from epinfer.errors import InputError, located, suggestion
from epinfer.spec.model_file import ModelFile
from epinfer.tables.options import Options, TableKeys
from epinfer.tables.reader import DataSource, TableSource, by_key, read_table
from epinfer.tables.table import Table

# In TOML, a backslash before one of these letters makes a control character of it.
UNESCAPED = str.maketrans({"\\": "/", "\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"})
NOT_COLUMNS = {*TableKeys.model_fields, "index_case", "recorded_until"}
NESTED_COLUMNS = ("id", "time", "earliest", "latest", "entered", "result", "by", "value", "year")


@dataclass(frozen=True)
class Request:
    """A model file, and what the command line or the caller puts in the place of parts of it."""

    file: ModelFile
    data: DataSource = None
    until: object = None
    simulating: bool = False
    at_hand: Mapping[str, TableSource] = field(default_factory=dict)  # these give way to `data`, but not to the file
    old_rules: bool = False  # as in `Options`
    hides_later_rows: bool = True  # whether `until` does. It does not where it only moves on the end of observation.

    def given(self) -> dict[str, Table]:
        """The tables that the caller gives, each read as the model file says."""
        return {key: read_table(source, self.options(key)) for key, source in by_key(self.data).items()}

    def tables(self, paths: Mapping[str, str | None]) -> dict[str, Table]:
        """The table for each key that names a file, where the model file or the caller gives one.

        Sections such as [tests.swab] and [tests.faecal] that name one file get the same table.
        """
        given = by_key(self.data)
        for key in given.keys() - paths.keys():
            raise InputError(f"data: this study has no table {key!r}. {suggestion(str(key), paths)}")
        tables: dict[str, Table] = {}
        shared: dict[object, Table] = {}

        def read(key: str, source: TableSource) -> None:
            options = self.options(key)
            origin = os.fspath(source) if isinstance(source, str | os.PathLike) else id(source)
            identity = (origin, options.sheet) if key in self.file.nested else key
            if identity not in shared:
                shared[identity] = read_table(source, options)
            tables[key] = shared[identity]

        for key, source in given.items():
            read(key, source)
        for key, path in paths.items():
            if key not in tables and key in self.at_hand:
                read(key, self.at_hand[key])
            elif key not in tables and path is not None:
                with located(self.file.table_place(key)):
                    read(key, self._path(path))
        for key in (key for key in paths if key in self.file.nested and key not in given and paths[key]):
            for other in (other for other in given if other in self.file.nested and paths[other] == paths[key]):
                tables[key].warn(
                    f"[{key}] still reads this table, though [{other}], which shared it, was given another."
                )
        return tables

    def options(self, key: str) -> Options:
        """How to read the table under this key. The study has checked the keys by now."""
        data, nested = self.file.data, self.file.nested
        columns = [text for role, text in data.items() if isinstance(text, str) and role not in NOT_COLUMNS]
        for section in nested.values():
            for named in (section[role] for role in NESTED_COLUMNS if role in section):
                columns += map(str, _each(named))
        return Options(
            key,
            sheet=nested.get(key, data).get(Options(key).sheet_key),
            encoding=data.get("encoding"),
            decimal=data.get("decimal"),
            date_order=data.get("date_order"),
            missing=tuple(map(str, data.get("missing", ()))),
            columns=(*columns, *["result"] * bool(self.file.tests)),
            words=tuple(re.findall(r"\w+", f"{data.get('where', '')} {self.file.formula_text}")),
            old_rules=self.old_rules,
        )

    def _path(self, written: str) -> Path:
        """A path with backslashes, as Windows writes it, serves on any system."""
        path, mended = (self.file.folder / text for text in (written, written.translate(UNESCAPED)))
        return path if path == mended or os.path.exists(path) else mended  # noqa: PTH110


def _each(named: object) -> list[object]:
    if isinstance(named, Mapping):
        return list(named.values())
    return named if isinstance(named, list) else [named]
