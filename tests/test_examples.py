"""Every example of `init` ends, by every method, early, midway and late in its data."""

import pytest
from support import EXAMPLES, opened

import epinfer
from epinfer.api import STAGED_EXAMPLES
from epinfer.studies import STUDIES

pytestmark = pytest.mark.long

TIMES = {
    "cases": ["2024-03-04", "2024-03-15", "2024-03-25"],
    "counts": ["2024-01-21", "2024-02-25", None],
    "surveys": ["2024-04-22", "2024-05-20", "2024-06-10"],
    "ward": [10, 120, 235],
    "household-swabs": [8, None],
    "onsets": ["2024-03-14", "2024-03-28", None],
    "carriage": [10, None],
    "movements": ["2024-03-20", None],
}
# These take ten CPU minutes or far more. They must stop at a limit, given here in seconds, and say so.
TOO_SLOW = {("genotypes", "isebc"): 10, ("genotypes", "fsmcmc"): 10, ("final-size", "ebc"): 60}


def runs():
    for study in (*STUDIES, *STAGED_EXAMPLES):
        for until in TIMES.get(study, [None]):
            for method in opened(EXAMPLES / study / "model.toml", None, until=until).methods:
                yield study, method, until


@pytest.mark.parametrize(("study", "method", "until"), list(runs()))
def test_it_converges_and_is_reported(study, method, until, tmp_path):
    is_slow = (study, method) in TOO_SLOW
    options = {"until": until, "method": method, "min_ess": 100, "max_time": TOO_SLOW.get((study, method), 900)}
    result = epinfer.fit(epinfer.init(study, tmp_path), out=tmp_path / "run", seed=1, **options)
    assert result.converged or (is_slow and "the time limit was reached" in result.run["warnings"][0]), result
    assert (tmp_path / "run/report.html").exists()


def test_a_method_that_has_found_no_match_names_one_that_works():
    with pytest.raises(epinfer.InputError, match=r"none of .* simulations matched the data.*Use --method auto"):
        epinfer.fit(EXAMPLES / "final-size/model.toml", method="ebc", seed=1, max_time=0.001)
