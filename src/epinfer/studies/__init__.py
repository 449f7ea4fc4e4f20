"""One folder for each kind of data. A study is registered here, and meets the protocol in `study.py`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epinfer.errors import InputError, gathering, located, suggestion
from epinfer.studies.custom.simulator import STUDY, Simulator

if TYPE_CHECKING:
    from epinfer.spec.model_file import ModelFile, ModelSource
    from epinfer.studies.request import Request
    from epinfer.studies.study import Study
    from epinfer.tables.reader import DataSource, TableSource

STUDIES = {
    "cases": "epinfer.studies.cases.study:Cases",
    "counts": "epinfer.studies.counts.study:Counts",
    "final-size": "epinfer.studies.final_size.study:FinalSize",
    "households": "epinfer.studies.households.study:Households",
    "intervals": "epinfer.studies.intervals.study:Intervals",
    "surveys": "epinfer.studies.surveys.study:Surveys",
    "genotypes": "epinfer.studies.genotypes.study:Genotypes",
    "ward": "epinfer.studies.ward.study:Ward",
}


def find_study(name: str) -> "type[Study]":
    if name == STUDY:
        raise InputError("a simulator's code is not stored. Pass the `epinfer.Simulator` to `fit` again.")
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}. {suggestion(name, STUDIES)}")
    module, _, attribute = STUDIES[name].partition(":")
    study: type[Study] = getattr(import_module(module), attribute)
    return study


def _opener(file: "ModelFile") -> "Callable[[Request], Study]":
    if file.study == "cases":
        from epinfer.studies.cases.opening import open_cases

        return open_cases
    return find_study(file.study)


def open_study(
    model: "ModelSource | ModelFile | Simulator",
    data: "DataSource",
    until: object,
    simulating: bool = False,
    at_hand: "Mapping[str, TableSource] | None" = None,
    hides_later_rows: bool = True,
) -> "tuple[ModelFile, Study]":
    from epinfer.spec.model_file import ModelFile, read_model_file
    from epinfer.studies.request import Request

    if isinstance(model, Simulator):
        from epinfer.studies.custom.study import Custom

        if data is not None or until is not None:
            raise InputError("a Simulator holds its own data. Remove `data` and `until`.")
        custom = Custom(model)
        return custom.file, custom
    file = model if isinstance(model, ModelFile) else read_model_file(model)
    with located(f"{file.name}, study"):
        kind = _opener(file)
    with gathering():
        study = kind(Request(file, data, until, simulating, at_hand or {}, hides_later_rows=hides_later_rows))
        return study.file, study


def read_stored_model(path: Path, run: Mapping[str, Any]) -> "ModelFile":
    """A run's copy of its model file, with the meaning that it had when the run was fitted. `run` is its run.json."""
    from epinfer.spec.model_file import read_model_file
    from epinfer.tables.options import knows_dated_contacts

    file = read_model_file(path)
    if file.study == "cases" and "contacts" in file.data and not knows_dated_contacts(run):
        return replace(file, data={"dated_contacts": False} | file.data)
    return file


def open_stored(model: Path, run: Mapping[str, Any], until: object = None) -> "Study":
    """The study of a stored run, from its copy of the model file and its run.json."""
    from epinfer.studies.request import Request
    from epinfer.tables.options import has_old_rules

    file = read_stored_model(model, run)
    with gathering():
        return _opener(file)(Request(file, until=until, old_rules=has_old_rules(run)))
