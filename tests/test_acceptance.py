"""The acceptance cases that lie beside the checkout, where they do."""

import tomllib

import pytest
from support import SHARED, needs_shared

import epinfer

QUICK = ["hamlet-continuous", "hagelloch-known-times", "power-law-100", "hamlet-sinr", "hamlet-seir"]
QUICK += ["final-size-gamma", "honkajoki-gamma", "tecumseh-protected"]
QUICK += ["plot", "pepper", "genotypes-small", "ward-linear"]
LONG = ["abakaliki", "hagelloch-latent", "period-shape-0.5", "period-shape-2", "period-shape-5"]
LONG += ["power-law-unknown-index", "power-law-500", "hamlet-gaussian", "square-sir", "square-sinr"]
LONG += ["cirencester-gamma"]


@needs_shared
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.long) for name in LONG)])
def test_case(name):
    expected = tomllib.loads((SHARED / "cases" / name / "expected.toml").read_text())
    result = epinfer.fit(SHARED / "cases" / name / "model.toml", seed=1, min_ess=expected.get("min_ess", 2000))
    for quantity, (mean, sd) in expected["posterior"].items():
        found = result.summary.loc[quantity, ["mean", "sd"]].tolist()
        assert found == pytest.approx([mean, sd], abs=expected.get("slack", 0.1) * sd), quantity
