import importlib.util
import os
import sys
from pathlib import Path

from hypothesis import HealthCheck, settings

SHIFTED = Path(__file__).parent / "shifted"


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, metavar="N", help="run every test on other random numbers")


def pytest_configure(config):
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
