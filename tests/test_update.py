"""Continuing a run: with new days, with revised data, and when the update fails or is killed."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest
from support import ROOT, SMALL, assert_posterior, cases, command, slow
from test_exact_answers import MARKOV, PRIORS, markov_answer

import epinfer

pytestmark = pytest.mark.usefixtures("bare_reports")
MODEL = cases(MARKOV, PRIORS, population=15)


@pytest.mark.parametrize("method", ["auto", slow("centred"), "smc"])
def test_cases_that_arrive_as_new_rows_give_the_exact_posterior(method, tmp_path):
    first = epinfer.fit(MODEL, SMALL[:2], until=1, method=method, out=tmp_path, seed=1, min_ess=4000)
    result = epinfer.update(tmp_path, SMALL[:3], until=2.5)
    assert_posterior(result, markov_answer(2.5))
    assert not any("revised" in note for note in result.run["notes"])
    assert (result.run["method"], result.run["min_ess"], result.run["updates"]) == (method, 4000, 1)
    pd.testing.assert_frame_equal(result.history[: len(first.history)], first.history)
    assert result.history["time"].unique().tolist() == ([0, 1, 2, 2.5] if method == "smc" else [1, 2.5])
    assert method != "smc" or result.history.query("time > 0")["log_predictive"].notna().all()


@pytest.mark.parametrize("method", ["auto", slow("smc")])
@pytest.mark.parametrize(
    ("before", "said"),
    [
        (SMALL[:2].assign(removed=[0, 0.2]), "id 'b': removed was 0.2, and is now 0.7"),
        (SMALL[:2].assign(removed=[0, None]), "id 'b': removed was blank, and is now 0.7"),
        (SMALL[:1], "1 row added: 'b'"),
        (pd.concat([SMALL[:2], pd.DataFrame({"id": ["z"], "removed": [0.9]})]), "1 row withdrawn: 'z'"),
    ],
    ids=["corrected", "late", "added", "withdrawn"],
)
def test_revisions_are_reported_and_give_the_posterior_of_the_revised_data(before, said, method, tmp_path):
    epinfer.fit(MODEL, before, until=1, method=method, out=tmp_path, seed=1, min_ess=3000)
    result = epinfer.update(tmp_path, SMALL, until=2.5)
    assert said in str(result)
    assert result.history["note"].str.contains("revised data").any()
    assert_posterior(result, markov_answer(2.5))


def test_smc_fits_a_revised_day_afresh(tmp_path):
    epinfer.fit(MODEL, SMALL[:2].assign(removed=[0, 0.2]), until=1, method="smc", out=tmp_path, seed=1, min_ess=1000)
    result = epinfer.update(tmp_path, SMALL, until=2.5)
    assert "revised data; fitted afresh" in result.history["note"].tolist()
    assert_posterior(result, markov_answer(2.5))


def test_changed_covariates_and_contacts_are_revisions(tmp_path):
    people, edges = SMALL.assign(size=1), pd.DataFrame({"source": list("abcd"), "target": list("bcde")})
    epinfer.fit(
        cases({"rate": "beta * target.size * contact"}),
        {"file": people, "contacts": edges},
        until=1,
        out=tmp_path,
        seed=1,
    )
    result = epinfer.update(
        tmp_path, {"file": people.assign(size=[1, 1, 1, 1, 2]), "contacts": edges.assign(weight=[1, 1, 1, 3])}
    )
    assert "id 'e': size was 1, and is now 2" in str(result)
    assert "the contacts of 'd', 'e' changed" in str(result)


def test_an_update_of_kernels_agrees_with_a_fresh_fit(tmp_path):
    people = SMALL.assign(x=[0, 1, 0.5, 2, 3], y=0, size=[1, 2, 3, 1, 2])
    priors = {"beta": "Gamma(shape=3, mean=1)", "a": "Normal(mean=0, sd=1)", "decay": "Gamma(shape=3, mean=1)"}
    model = cases({"rate": "beta * target.size**a * exp(-decay * distance)"}, priors)
    epinfer.fit(model, people, until=1, out=tmp_path, seed=1, min_ess=2000)
    fresh = epinfer.fit(model, people, until=3.1, seed=2, min_ess=40_000).summary
    assert_posterior(
        epinfer.update(tmp_path, people, until=3.1), {name: tuple(fresh.loc[name, ["mean", "sd"]]) for name in priors}
    )


def test_the_command_reads_the_run_s_own_file_again_up_to_its_last_event(tmp_path):
    (tmp_path / "list.csv").write_text("id,removed\na,2021-03-01\nb,2021-03-02\n")
    epinfer.fit(MODEL, tmp_path / "list.csv", until="2021-03-03", method="smc", out=tmp_path / "run", seed=1)
    with (tmp_path / "list.csv").open("a") as file:
        file.write("c,2021-03-05\n")
    done = command("update", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    assert "3 cases among 15 individuals; observed until 2021-03-05" in done.stdout
    assert epinfer.load(tmp_path / "run").history["time"].dt.day.unique().tolist() == [1, 2, 3, 4, 5]


def test_an_update_says_when_the_run_s_file_has_gone(tmp_path):
    SMALL.to_csv(path := tmp_path / "list.csv", index=False)
    epinfer.fit(MODEL, path, until=1, out=tmp_path / "run", seed=1, min_ess=50)
    shutil.copytree(tmp_path / "run", tmp_path / "other")
    path.rename(renamed := tmp_path / "renamed.csv")
    assert f"{path} has gone" in str(epinfer.update(tmp_path / "run", until=2))
    assert "has gone" not in str(epinfer.update(tmp_path / "other", renamed, until=2))


def test_a_run_that_ran_out_of_time_goes_on_from_where_it_was(tmp_path):
    def stopped_and_updated(seed):
        folder = tmp_path / str(seed)
        stopped = epinfer.fit(MODEL, SMALL, until=2.5, method="smc", out=folder, seed=seed, max_time=1e-3, min_ess=8000)
        assert (stopped.converged, stopped.run["until"]) == (False, "0")
        return epinfer.update(folder, until=2.5)

    assert_posterior(stopped_and_updated(1), markov_answer(2.5), stopped_and_updated)


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("data", "until", "message"),
    [(SMALL, 0.5, "only goes forward"), (SMALL.assign(id="a"), 2, "has the id 'a'"), (None, None, "--data")],
)
def test_a_refused_update_leaves_the_run_as_it_was(data, until, message, tmp_path):
    epinfer.fit(MODEL, SMALL, until=1, out=tmp_path, seed=1, min_ess=50)
    before = snapshot(tmp_path)
    with pytest.raises(epinfer.InputError, match=message):
        epinfer.update(tmp_path, data, until=until)
    assert snapshot(tmp_path) == before


KILLER = """
import os, shutil, signal, sys, epinfer, support
support.leave_reports_bare()
base = sys.argv[1]
epinfer.update(shutil.copytree(base + "/old", base + "/new"), until=2, workers=1, quiet=True)
for step in range(1, 100):
    folder = shutil.copytree(base + "/old", f"{base}/killed-{step}")
    if not os.fork():
        left = [step]
        def count(event, _):
            left[0] -= event in ("os.rename", "shutil.rmtree")
            if not left[0]:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(count)
        epinfer.update(folder, until=2, workers=1, quiet=True)
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


@pytest.mark.parametrize("options", [{}, slow({"method": "smc", "particles": 200})])
def test_an_update_killed_at_any_step_of_storing_leaves_one_whole_run(options, tmp_path):
    old = epinfer.fit(MODEL, SMALL, until=1, **options, min_ess=50, out=tmp_path / "old", seed=1)
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], check=True, cwd=ROOT / "tests")
    new, ends = epinfer.load(tmp_path / "new"), []
    for folder in tmp_path.glob("killed-*"):
        found = epinfer.load(folder)
        ends.append(found.run["until"])
        expected = {"1": old, "2": new}[ends[-1]]
        pd.testing.assert_frame_equal(found.summary, expected.summary)
        pd.testing.assert_frame_equal(found.history, expected.history)
        assert f'observed_until = "{ends[-1]}"' in (folder / "inputs/model.toml").read_text()
        assert epinfer.update(folder, until=3).converged
    assert ends.count("1") >= 1
    assert ends.count("2") >= 8
