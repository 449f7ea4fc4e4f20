"""Saying how a model and its data were understood."""

from epinfer.results.display import outline
from epinfer.spec.model_file import ModelSource
from epinfer.studies import open_study
from epinfer.tables.reader import DataSource


def check_model(model: ModelSource, data: DataSource, until: object) -> str:
    file, study = open_study(model, data, until)
    sections = study.describe() | {"Priors": list(file.priors.items()), "Derived": list(file.derived.items())}
    notes = [("note", note) for table in study.tables.values() for note in table.notes]
    return outline(study.headline(), sections | {"Ready to fit": [("methods", ", ".join(study.methods)), *notes]})
