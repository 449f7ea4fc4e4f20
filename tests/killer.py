"""Run a command in child processes, kill each by SIGKILL, resume it, and count the results that are unchanged.

Half of the kills come at evenly spaced steps of writing files, and half at evenly spaced times. Each child is a fork of
this process, which has loaded the compiled code, and checkpoints at every chance.
"""

import json
import os
import shutil
import signal
import sys
import time
from collections import Counter
from pathlib import Path

from support import leave_reports_bare

import epinfer

WRITES = ("os.rename", "os.remove", "shutil.rmtree", "os.mkdir")


def main(base, model, method, command, kills):
    leave_reports_bare()
    os.environ["EPINFER_CHECKPOINT_SECONDS"] = "0"
    options = {"method": method, "seed": 1, "min_ess": 300, "quiet": True}
    options |= {"particles": 64, "min_ess": 50} if method == "smc" else {}
    if command == "update":
        epinfer.fit(model, out=base / "old", until="2024-03-05", **options)

    def run(folder, resume):
        if command == "fit":
            return epinfer.fit(model, out=folder, resume=resume, **options)
        if not folder.exists():
            shutil.copytree(base / "old", folder)
        return epinfer.update(folder, until="2024-03-24", resume=resume, quiet=True)

    watch = {"steps": 0, "fatal": None}

    def count(event, _):
        watch["steps"] += event in WRITES
        if event in WRITES and watch["steps"] == watch["fatal"]:
            os.kill(os.getpid(), signal.SIGKILL)

    run(base / "warm", False)
    sys.addaudithook(count)
    seconds = run(base / "whole", False).run["seconds"]
    steps, counts = watch["steps"], Counter()
    for at in range(2 * kills):
        folder, share = base / str(at), (at // 2 + 0.5) / kills
        if command == "update":
            shutil.copytree(base / "old", folder)
        if not (child := os.fork()):
            watch.update(steps=0, fatal=1 + int(share * steps) if at % 2 else None)
            run(folder, False)
            os._exit(0)
        if not at % 2:
            time.sleep(1.2 * share * seconds)
            os.kill(child, signal.SIGKILL)
        counts["killed"] += os.wait()[1] == signal.SIGKILL
        counts["from a checkpoint"] += (folder / "checkpoint.npz").exists()
        run(folder, True)
        names = {path.name for path in folder.iterdir()}
        same = [
            (folder / name).read_bytes() == (base / "whole" / name).read_bytes()
            for name in ("summary.csv", "history.csv")
        ]
        counts.update(runs=1, same=int(all(same) and names == {path.name for path in (base / "whole").iterdir()}))
    print(json.dumps(counts))


if __name__ == "__main__":
    main(Path(sys.argv[1]), **json.loads(sys.argv[2]))
