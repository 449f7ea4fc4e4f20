"""Saying how a model and its data were understood."""

from itertools import chain

from epinfer.errors import gathering
from epinfer.reports.display import outline
from epinfer.spec.model_file import ModelSource
from epinfer.studies import open_study
from epinfer.tables.description import describe_columns
from epinfer.tables.reader import DataSource, distinct


def check_model(model: ModelSource, data: DataSource, until: object) -> str:
    with gathering():
        file, study = open_study(model, data, until)
    sections = study.describe()
    tables = distinct(study.tables)
    columns = {f"Columns of `{key}`": describe_columns(table) for key, table in tables.items()}
    sections = {"Data": sections["Data"]} | columns | sections
    sections |= {"Priors": list(file.priors.items()), "Derived": list(file.derived.items())}
    notes = [("note", note) for note in chain(file.notes, *(table.notes for table in tables.values()))]
    warnings = [("warning", warning) for table in tables.values() for warning in table.warnings]
    closing = [("methods", ", ".join(study.methods)), *notes, *warnings]
    return outline(study.headline(), sections | {"Ready to fit": closing})
