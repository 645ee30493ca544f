"""Is jaxmc right on this machine's accelerator, and how fast? One table, and the same as JSON.

python benchmarks/on_device.py [PART ...] [--small] [--json FILE] [--data DATA] [--minutes M]

A part is `right`, `fast`, or the start of a name from `--list`. Each runs in a process of its own,
so one that fails stops no other. They compile side by side, and are timed one at a time.

With no accelerator, the device is the CPU running the accelerator's form of the kernels.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Timer
from typing import Any

import device_checks
import device_timings
import jax
from common import show

from jaxmc.runtime.devices import core_count

Figures = dict[str, Any]
PARTS = {f"fast/{name}": part for name, part in device_timings.PARTS.items()}
PARTS |= {f"right/{name}": part for name, part in device_checks.PARTS.items()}
TIMES = "device", "host", "baseline", "copy"
MARK = "on_device: "  # starts the lines that a child means for its parent


def child(name: str, options: argparse.Namespace) -> None:
    """A check does all its work at once. A timing gives what to run when the machine is quiet."""
    device = jax.devices()[0]
    device_checks.use_the_device()
    found = PARTS[name](options)
    print(MARK + json.dumps({"on": device.device_kind}), flush=True)
    input()
    print(MARK + json.dumps(found() if callable(found) else found), flush=True)


class Process:
    """One part, which is killed at the deadline with all that it has started."""

    def __init__(self, name: str, deadline: float) -> None:
        self.figures: Figures = {"part": name}
        self._errors, self._deadline = tempfile.TemporaryFile("w+"), deadline  # noqa: SIM115
        command = [sys.executable, __file__, *sys.argv[1:], "--child", name]
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        self._child = subprocess.Popen(command, **pipes, text=True, start_new_session=True)
        self._timer = Timer(deadline - time.monotonic(), self.kill)
        self._timer.daemon = True
        self._timer.start()

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._child.pid, signal.SIGKILL)

    def prepared(self) -> "Process":
        self._read()
        return self

    def finished(self) -> Figures:
        with suppress(BrokenPipeError):
            print(file=self._child.stdin, flush=True)
        self._read()
        self._child.wait()
        self._timer.cancel()
        return {"result": "ok"} | self.figures

    def _read(self) -> None:
        for line in self._child.stdout or ():
            if line.startswith(MARK):
                self.figures |= json.loads(line.removeprefix(MARK))
                return
        self._errors.seek(0)
        log = self._errors.read().strip()[-6000:] or f"exit status {self._child.wait()}"
        self.figures |= {"result": "FAILED", "note": log.splitlines()[-1][:200], "log": log}
        if time.monotonic() >= self._deadline:
            self.figures |= {"result": "UNFINISHED", "note": "out of time; see --minutes"}


def run(names: list[str], minutes: float, done: Callable[[Figures], None]) -> None:
    """The timings come first, and may take up to 60% of the time if there are checks too."""
    timings, checks = ([x for x in names if x.startswith(kind)] for kind in ("fast", "right"))
    began, jobs, started = time.monotonic(), core_count(), list[Process]()

    def start(name: str, share: float) -> Process:
        started.append(process := Process(name, began + 60 * minutes * share))
        return process.prepared()

    with ThreadPoolExecutor(jobs) as pool:
        try:
            for first in range(0, len(timings), jobs):
                batch = timings[first : first + jobs]
                for process in list(pool.map(lambda x: start(x, 0.6 if checks else 1), batch)):
                    done(process.finished())
            for figures in pool.map(lambda x: start(x, 1).finished(), checks):
                done(figures)
        finally:  # they are in sessions of their own, which Ctrl-C does not reach
            pool.shutdown(wait=False, cancel_futures=True)
            for process in started:
                process.kill()


def show_table(parts: list[Figures]) -> None:
    show("part", "result", *(f"{name}, ms" for name in TIMES), "note")
    show(*["---"] * (len(TIMES) + 3))
    for part in parts:
        for name, row in part.get("rows", {"": part}).items():
            times = (f"{1e3 * row[x]:,.2f}" if row.get(x) is not None else "" for x in TIMES)
            show(f"{part['part']} {name}".strip(), part["result"], *times, row.get("note", ""))


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--small", action="store_true", help="sizes that a CPU gets through")
    parser.add_argument("--json", type=Path, default=Path("on_device.json"))
    parser.add_argument("--data", type=Path, help="a folder with ml-latest-small, to fit that too")
    parser.add_argument("--minutes", type=float, default=7.7, help="when to give up what is left")
    parser.add_argument("--list", action="store_true", help="name the parts, and run none")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child, options)
    known = [x for x in PARTS if options.data or x != "right/movielens"]
    if unknown := [x for x in options.parts if not any(name.startswith(x) for name in known)]:
        parser.error(f"no part starts with {unknown[0]!r}. They are {', '.join(known)}.")
    names = [name for name in known if name.startswith(tuple(options.parts))]
    if options.list:
        return print(*names, sep="\n")
    os.environ["JAXMC_CACHE"] = ""
    if "cpu" not in (os.environ.get("JAX_PLATFORMS") or "cpu"):
        os.environ["JAX_PLATFORMS"] += ",cpu"
    began, parts = time.monotonic(), list[Figures]()

    def done(figures: Figures) -> None:
        parts.append(figures)
        seconds = round(time.monotonic() - began)
        print(f"{seconds:4} s  {figures['part']}: {figures['result']}", file=sys.stderr)
        about = {"jax": jax.__version__, "cores": core_count(), "small": options.small}
        options.json.write_text(json.dumps(about | {"seconds": seconds, "parts": parts}, indent=1))

    run(names, options.minutes, done)
    on = next((part["on"] for part in parts if "on" in part), "no device")
    on += ", in the accelerator's form" * (on == "cpu")
    print(f"JAX {jax.__version__} on {on}, beside {core_count()} cores of the host\n")
    show_table(parts)
    sys.exit(any(part["result"] != "ok" for part in parts))


if __name__ == "__main__":
    main()
