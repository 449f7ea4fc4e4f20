"""What a study is asked to read."""

from collections.abc import Mapping
from dataclasses import dataclass

from epinfer.errors import InputError, located, suggestion
from epinfer.spec.model_file import ModelFile
from epinfer.tables.reader import DataSource, by_key, read_table
from epinfer.tables.table import Table


@dataclass(frozen=True)
class Request:
    """A model file, and what the command line or the caller puts in the place of parts of it."""

    file: ModelFile
    data: DataSource = None
    until: object = None
    simulating: bool = False

    def tables(self, paths: Mapping[str, str | None]) -> dict[str, Table]:
        """The table for each key of [data] that names a file, where the model file or the caller gives one."""
        given = by_key(self.data)
        for key in given.keys() - paths.keys():
            raise InputError(f"data: this study has no table {key!r}. {suggestion(str(key), paths)}")
        tables = {key: read_table(source) for key, source in given.items()}
        for key, path in paths.items():
            if key not in tables and path is not None:
                with located(self.file.place("data", key)):
                    tables[key] = read_table(self.file.folder / path)
        return tables
