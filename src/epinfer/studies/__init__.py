"""One folder for each kind of data. A study is registered here, and meets the protocol in `study.py`."""

from importlib import import_module
from typing import TYPE_CHECKING

from epinfer.errors import InputError, located, suggestion

if TYPE_CHECKING:
    from epinfer.spec.model_file import ModelFile, ModelSource
    from epinfer.studies.study import Study
    from epinfer.tables.reader import DataSource

STUDIES = {
    "cases": "epinfer.studies.cases.study:Cases",
    "final-size": "epinfer.studies.final_size.study:FinalSize",
    "households": "epinfer.studies.households.study:Households",
    "intervals": "epinfer.studies.intervals.study:Intervals",
}


def find_study(name: str) -> "type[Study]":
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}. {suggestion(name, STUDIES)}")
    module, _, attribute = STUDIES[name].partition(":")
    study: type[Study] = getattr(import_module(module), attribute)
    return study


def open_study(
    model: "ModelSource | ModelFile", data: "DataSource", until: object, simulating: bool = False
) -> "tuple[ModelFile, Study]":
    from epinfer.spec.model_file import ModelFile, read_model_file
    from epinfer.studies.study import Request

    file = model if isinstance(model, ModelFile) else read_model_file(model)
    with located(f"{file.name}, study"):
        study = find_study(file.study)
    return file, study(Request(file, data, until, simulating))
