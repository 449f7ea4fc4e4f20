"""The report, in a real browser, and a result's plots and exports."""

import hashlib
import json
import pickle
import re
import shlex
import shutil
import tomllib

import matplotlib.figure
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from scenarios import PEOPLE
from support import SMALL, cases

import epinfer
from epinfer.cli import app
from epinfer.reports.comparison import files_of
from epinfer.storage.sheets import read_sheet, write_sheet
from epinfer.studies import STUDIES

pytestmark = [pytest.mark.xdist_group("reports"), pytest.mark.drawn]
IDS = ["=1+1", "<b>", "<script>alert(1)</script>", "$x^$", "@SUM(A1)", "-3", "'=q", "\u6751" * 3, "w" * 200]
PLOTS = {
    "curve",
    "forecast",
    "risk_map",
    "forecast_map",
    "reproduction",
    "kernel",
    "history",
    "fit",
    "priors",
    "traces",
}


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("no Chromium is installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, folder):
    """The page on a phone. It must ask for nothing, complain of nothing, and fit the screen."""
    page, complaints, requests = browser.new_page(viewport={"width": 375, "height": 700}), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (folder / "report.html").as_uri())
    assert not complaints
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    return page


def figures(page):
    return set(page.eval_on_selector_all("figure", "found => found.map(figure => figure.id)"))


@pytest.fixture(scope="module")
def farms(tmp_path_factory):
    people = PEOPLE.rename(columns={"x": "longitude", "y": "latitude"}).assign(id=IDS)
    people["removed"] = pd.to_datetime(["1854-08-30", "1854-09-01", None, "1854-09-03", *[None] * 5])
    model = cases({"rate": "beta * exp(-distance / 200)"}, derived={"double": "2 * beta"})
    folder = epinfer.fit(
        model, people, until="1854-09-02", out=tmp_path_factory.mktemp("farms"), seed=1, min_ess=100
    ).folder
    epinfer.update(folder, people)
    epinfer.forecast(folder, 5, {"name": "<i>_$ring", "cull": {"radius": 100}}, simulations=300)
    return folder


def test_the_page_tells_the_story_and_keeps_users_text_as_text(browser, farms):
    page = opened(browser, farms)
    assert figures(page) == PLOTS
    assert page.locator("main b, main i, main script").count() == 0
    text = page.inner_text("body")
    assert text.index("infected but not yet detected") < text.index("would avert") < text.index("Most at risk")
    assert all(name in text for name in (*IDS, "<i>_$ring", "Aug"))
    assert hashlib.sha256((farms / "inputs/data.csv").read_bytes()).hexdigest() in text
    page.emulate_media(media="print")
    assert page.pdf().startswith(b"%PDF")


def test_the_table_of_those_at_risk_sorts(browser, farms):
    page = opened(browser, farms)
    table = page.locator("#at-risk + div table")

    def column(at):
        return table.evaluate(f"table => [...table.tBodies[0].rows].map(row => +row.cells[{at}].dataset.order)")

    assert column(1) == sorted(column(1), reverse=True)
    for descending in (False, True):
        table.locator("th button").nth(3).click()
        assert column(3) == sorted(column(3), reverse=descending)
        assert len(set(column(3))) > 3


@pytest.mark.parametrize("study", STUDIES)
def test_each_study_s_example_is_checked_fitted_reported_simulated_and_updated(browser, study, tmp_path, monkeypatch):
    monkeypatch.setattr("epinfer.inference.runner.R_HAT", 1.1)  # test_examples.py fits them in earnest
    model = epinfer.init(study, tmp_path)
    assert "Ready to fit" in epinfer.check(model)
    result, stored = epinfer.fit(model, seed=1, min_ess=50, out=tmp_path / "run"), epinfer.load(tmp_path / "run")
    assert result.converged
    assert {"fit", "priors", "traces"} <= figures(opened(browser, tmp_path / "run"))
    for name in ("summary", "individuals", "expected", "sources"):
        if getattr(result, name) is not None:
            pd.testing.assert_frame_equal(getattr(result, name), getattr(stored, name), check_dtype=False)
    values = result.summary.loc[list(tomllib.loads(model.read_text())["priors"]), "q50"].to_dict()
    epinfer.simulate(model, values=values, out=tmp_path / "new.csv", seed=2)
    assert epinfer.update(tmp_path / "run", tmp_path / "new.csv", max_time=0.05).run["updates"] == 1


def test_the_command_on_the_page_reproduces_the_run(tmp_path, monkeypatch):
    epinfer.fit(cases(population=12), SMALL, until=2, out=tmp_path, min_ess=50, method="centred")
    (tmp_path / "report.html").unlink()
    monkeypatch.chdir(tmp_path)
    assert not app(["report", "."], standalone_mode=False)
    line = re.findall("<pre>(epinfer fit .*)</pre>", (tmp_path / "report.html").read_text())[0]
    assert not app(shlex.split(line)[1:], standalone_mode=False)
    for name in ("summary.csv", "sources.csv"):
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / name).read_bytes()


def test_a_result_plots_exports_and_shows_in_a_notebook(farms):
    result = epinfer.load(farms)
    for name in PLOTS:
        assert isinstance(getattr(result, f"plot_{name}")(), matplotlib.figure.Figure)
    assert result.forecast.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(epinfer.InputError, match="nothing for plot_residuals"):
        result.plot_residuals()
    assert "<td>double</td>" in result._repr_html_()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    risks = result.to_geojson()
    assert risks == json.loads((farms / "risk.geojson").read_text())
    third = risks["features"][2]
    assert (third["geometry"]["coordinates"], third["properties"]["id"]) == ([1, 1], IDS[2])
    assert third["properties"]["p_occult"] == pytest.approx(result.individuals.set_index("id")["p_occult"][IDS[2]])


def test_no_cell_of_a_written_table_is_a_formula(farms, tmp_path):
    for path in farms.glob("*.csv"):
        assert not re.search("(^|,)[=@]", path.read_text(), re.MULTILINE), path
    assert sorted(epinfer.load(farms).individuals["id"]) == sorted(IDS)
    write_sheet(table := pd.DataFrame({"id": [*IDS, "+1+1", "-1 2", "'a", "''=b", "007", "NA"]}), tmp_path / "ids.csv")
    assert {"'+1+1", "-1 2", "'a", "-3"} < set((tmp_path / "ids.csv").read_text().splitlines())
    pd.testing.assert_frame_equal(read_sheet(tmp_path / "ids.csv", []), table)


def unfinished(**model):
    return cases(model, population=9, observed_until=2)


NOBODY = PEOPLE.assign(infectious=float("nan"))
ODD_RUNS = {
    "one case": (cases(population=20), SMALL[:1], {}),
    "all tied": (cases(population=20), SMALL.assign(removed=3), {}),
    "no case yet": (cases({"background": 0.01}, observed_from=0, observed_until=2), NOBODY, {}),
    "no parameter": (cases({"rate": "exp(-distance)"}, {}), PEOPLE.assign(removed=SMALL["removed"]), {"until": 2}),
    "a maximum": (
        cases({"infectious_period": None}, population=9),
        SMALL.assign(infectious=SMALL["removed"] - 2),
        {"method": "ml"},
    ),
    "stopped at once": (unfinished(), SMALL, {"max_time": 1e-9}),
    "particles stopped at once": (unfinished(), SMALL, {"max_time": 1e-9, "method": "smc"}),
    "improper": (cases({"rate": "beta"}, {"beta": "Flat()"}, {"huge": "exp(beta)"}), SMALL, {"max_time": 0.5}),
    "a whole world": (cases(population=10**10), SMALL, {"until": 2}),
    "no coordinates for some": (
        cases(),
        PEOPLE.assign(removed=SMALL["removed"], x=SMALL["removed"], y=0),
        {"until": 2},
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ODD_RUNS)
def test_an_odd_run_still_has_a_report(name, tmp_path):
    model, data, options = ODD_RUNS[name]
    result = epinfer.fit(model, data, out=tmp_path, seed=1, min_ess=50, **options)
    page = (tmp_path / "report.html").read_text()
    assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", page))
    assert "could not be" not in page
    assert ("Do not rely" in page) != result.converged
    assert name != "one case" or "the prior dominates" in page


def test_no_name_of_a_compared_run_is_a_formula():
    names = pd.Index(["=1+1", "b"], name="model")
    table = pd.DataFrame({"probability": [0.25, 0.75], "probability_se": 0.0}, names)
    widths = pd.DataFrame([[0.5, 0.5]], pd.Index([10.0], name="width"), names)
    files = files_of(epinfer.Comparison(table, table.reset_index().assign(time=1), widths, []))
    assert files["comparison.csv"] == b"model,probability,probability_se\n'=1+1,0.25,0.0\nb,0.75,0.0\n"
    assert files["by-day.csv"].startswith(b"model,probability,probability_se,time\n'=1+1,")
    assert files["sensitivity.csv"] == b"width,'=1+1,b\n10.0,0.5,0.5\n"
