"""The package works from a wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile

from support import ROOT


def test_a_wheel_holds_all_that_the_commands_need(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("epinfer-*.whl"))).extractall(tmp_path / "site")
    script = """
import epinfer
print(epinfer.__file__)
print(epinfer.check(epinfer.init("cases")))
print(epinfer.check(epinfer.api.EXAMPLES / "abakaliki" / "model.toml"))
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.startswith(str(tmp_path / "site")), done.stderr
    assert done.stdout.count("Ready to fit") == 2
