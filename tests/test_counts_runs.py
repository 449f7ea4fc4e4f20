"""Stored runs of counts are updated and compared."""

import pandas as pd
import pytest

import epinfer

pytestmark = pytest.mark.usefixtures("bare_reports")
REPORTS = pd.DataFrame({"time": ["2024-03-02", "2024-03-03", "2024-03-04"], "value": [1, 3, 2]})
OPTIONS = {"seed": 1, "min_ess": 50, "workers": 1}


def model(law="Poisson(mean=count)", period="Exponential(mean=3)", **keys):
    return {
        "study": "counts",
        "data": {"population": 30, "observed_from": "2024-03-02"},
        "model": {"rate": "beta / N"},
        "stages": {"ill": {"period": period, "infectiousness": 1, "initial_count": 2}},
        "counts": {"cases": {"entering": "ill", "law": law} | keys},
        "priors": {"beta": "Gamma(shape=8, mean=0.6)"},
    }


def test_an_update_reads_the_file_again_and_names_what_was_revised(tmp_path):
    REPORTS.to_csv(path := tmp_path / "reports.csv", index=False)
    epinfer.fit(model(file=str(path)), until="2024-03-03", out=tmp_path / "run", **OPTIONS)
    REPORTS.assign(value=[1, 4, 2]).to_csv(path, index=False)
    later = epinfer.update(tmp_path / "run", workers=1)
    days = later.history.drop_duplicates("time")
    assert (days["time"].dt.day.tolist(), days["detected"].tolist()) == ([3, 4], [4, 7])
    assert "  cases at 2024-03-03 was 3, and is now 4" in later.run["notes"]


@pytest.mark.long
def test_a_law_that_cannot_give_so_many_reports_loses_the_comparison(tmp_path):
    for name, law in (("all", "Poisson(mean=count)"), ("few", "Poisson(mean=0.05 * count)")):
        epinfer.fit(model(law), REPORTS, until="2024-03-03", out=tmp_path / name, **OPTIONS)
        epinfer.update(tmp_path / name, REPORTS, workers=1)
    chances = epinfer.compare(tmp_path / "all", tmp_path / "few", workers=1).by_day["probability"].tolist()
    assert 0.99 < chances[0] < chances[2]


@pytest.mark.long
def test_a_count_that_the_periods_rule_out_is_named_by_its_row():
    with pytest.raises(epinfer.InputError, match="row 2, column 'value': no simulation of the model produced"):
        epinfer.fit(model(None, "Fixed(0.5)"), REPORTS.assign(value=[1, 0, 2]), **OPTIONS)
