"""Every example of `init` ends, by every method, early, midway and late in its data."""

import pytest
from support import EXAMPLES, opened

import epinfer
from epinfer.studies import STUDIES

pytestmark = pytest.mark.long

TIMES = {
    "cases": ["2024-03-04", "2024-03-15", "2024-03-25"],
    "surveys": ["2024-04-22", "2024-05-20", "2024-06-10"],
    "ward": [10, 120, 235],
}
# Tuberculosis is far beyond `isebc`, and takes `fsmcmc` ten CPU minutes or more. They must stop when told, and say why.
TOO_SLOW = [("genotypes", "isebc"), ("genotypes", "fsmcmc")]
NO_MATCH = ("final-size", "ebc")  # simulations that are not steered all but never give three exact counts


def runs():
    for study in STUDIES:
        for until in TIMES.get(study, [None]):
            for method in opened(EXAMPLES / study / "model.toml", None, until=until).methods:
                if (study, method) != NO_MATCH:
                    yield study, method, until


@pytest.mark.parametrize(("study", "method", "until"), list(runs()))
def test_it_converges_and_is_reported(study, method, until, tmp_path):
    is_slow = (study, method) in TOO_SLOW
    options = {"until": until, "method": method, "min_ess": 100, "max_time": 10 if is_slow else 900}
    result = epinfer.fit(epinfer.init(study, tmp_path), out=tmp_path / "run", seed=1, **options)
    assert result.converged or (is_slow and "the time limit was reached" in result.run["warnings"][0]), result
    assert (tmp_path / "run/report.html").exists()


def test_a_method_that_never_matches_gives_up_by_itself_and_names_one_that_works():
    with pytest.raises(epinfer.InputError, match=r"none of .* simulations matched the data.*Use --method auto"):
        epinfer.fit(EXAMPLES / NO_MATCH[0] / "model.toml", method=NO_MATCH[1], seed=1)
