"""One folder for each kind of data. A study is registered here, and meets the protocol in `study.py`."""

from importlib import import_module
from typing import TYPE_CHECKING

from epinfer.errors import InputError, suggestion

if TYPE_CHECKING:
    from epinfer.studies.study import Study

STUDIES = {"cases": "epinfer.studies.cases.study:Cases"}


def find_study(name: str) -> "type[Study]":
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}. {suggestion(name, STUDIES)}")
    module, _, attribute = STUDIES[name].partition(":")
    study: type[Study] = getattr(import_module(module), attribute)
    return study
