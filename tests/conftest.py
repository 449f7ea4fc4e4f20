import importlib.util
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHIFTED = Path(__file__).parent / "shifted"


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, metavar="N", help="run every test on other random numbers")


def pytest_configure(config):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, on the cores of the other tests
    shift = config.getoption("--shift-seeds")
    settings.register_profile(
        "seeded",
        derandomize=not shift,
        deadline=None,
        database=None,
        max_examples=60,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")
    if shift:
        config.option.hypothesis_seed = str(shift)
        os.environ["EPINFER_TEST_SEED_SHIFT"] = str(shift)
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(SHIFTED), os.environ.get("PYTHONPATH")]))
        spec = importlib.util.spec_from_file_location("sitecustomize", SHIFTED / "sitecustomize.py")
        if getattr(sys.modules.get("sitecustomize"), "__file__", None) != spec.origin:  # xdist's workers have it
            sys.modules["sitecustomize"] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules["sitecustomize"])


@pytest.fixture(autouse=True)
def plots_left_undrawn(request, monkeypatch):
    """Rendering the report's plots is most of the cost of a small stored fit. They are still built for every test, but
    rendered only for those that are marked `drawn` or `long`, and in commands that run as processes of their own."""
    if not any(request.node.get_closest_marker(name) for name in ("drawn", "long")):
        monkeypatch.setattr("epinfer.reports.canvas.svg", lambda figure: b"<svg/>")


@pytest.fixture
def bare_reports(monkeypatch):
    """For tests that never look at a report."""
    from support import leave_reports_bare

    leave_reports_bare(monkeypatch.setattr)


@pytest.fixture(params=["in haste", pytest.param("as written", marks=pytest.mark.long)])
def guide(request, monkeypatch, tmp_path):
    """For a guide's commands, in an empty folder. In haste, its fits and their updates stop at a rough answer."""
    monkeypatch.chdir(tmp_path)
    import epinfer

    usual = epinfer.fit

    def hasty(*arguments, **options):
        return usual(*arguments, **options | {"min_ess": 20})

    if request.param == "in haste":
        monkeypatch.setattr(epinfer, "fit", hasty)
        monkeypatch.setattr(epinfer.api, "fit", hasty)
        for module in ("inference.runner", "studies.cases.sequential.following"):
            monkeypatch.setattr(f"epinfer.{module}.R_HAT", 1.3)
        monkeypatch.setattr("epinfer.inference.runner.LAST_WINDOW", 100)
        monkeypatch.setattr("epinfer.studies.cases.sequential.following.PARTICLES", 200)
        for module in ("swarm", "seeding"):
            monkeypatch.setattr(f"epinfer.studies.cases.sequential.{module}.MOST_SWEEPS", 10)
