"""The default call on ordinary models, and NumPyro's NUTS, written by hand, for three of them.

Two chains of 1,000 draws run on two cores. Warm-up is included in the time, and compilation is not.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread

from examples.benchmarks.zoo_fits import FILES, MODELS, OURS, RIVAL, ZOO, Result
from examples.benchmarks.zoo_table import table

RIVALLED = ("ou", "regression", "volatility")
COMPILING_LIMIT = 600  # seconds


class NoReport(Exception):
    """A process ended, or ran out of time, before its next report."""


@contextmanager
def fitting_process(arguments):
    """Start `zoo_fits`, and give a function that awaits a report. On exit, stop all it started."""
    command = [sys.executable, "-m", "examples.benchmarks.zoo_fits", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True)
    lines = SimpleQueue()

    def read():
        with process.stdout:
            for line in process.stdout:
                lines.put(line)
        lines.put(None)

    def next_report(limit):
        try:
            line = lines.get(timeout=limit)
        except Empty:
            raise NoReport(f"stopped after {limit:g} s") from None
        if line is None:
            raise NoReport("failed")
        return json.loads(line)

    try:
        Thread(target=read, daemon=True).start()
        yield next_report
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def outcomes(sampler, name, folder, seeds, limit, enough):
    """Yield each seed's result, or why it has none.

    No seed is begun after a failure, or once the fits have together taken `enough` seconds.
    """
    seconds = 0.0
    with fitting_process([sampler, name, folder, *seeds]) as next_report:
        try:
            next_report(COMPILING_LIMIT)
        except NoReport as reason:
            yield f"building and compiling {reason}"
            return
        for _ in seeds:
            try:
                yield (result := Result(*next_report(limit)))
            except NoReport as reason:
                yield str(reason)
                return
            if (seconds := seconds + result.seconds) > enough:
                return


def run(sampler, name, arguments):
    """Print each seed's outcome as it comes, and return them."""
    done, seeds = [], arguments.seeds
    coming = outcomes(sampler, name, arguments.data, seeds, arguments.limit, arguments.enough)
    for seed, outcome in zip(seeds, coming, strict=False):
        print(f"{name}, {sampler}, seed {seed}: {outcome}", flush=True)
        done.append(outcome)
        if (
            arguments.keep
            and sampler == OURS
            and isinstance(outcome, Result)
            and outcome.rhat < 1.05
        ):
            arguments.keep.mkdir(parents=True, exist_ok=True)
            (arguments.keep / f"{name}.json").write_text(json.dumps(outcome.moments))
    return done


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        default=[build.__name__ for build in ZOO],
        metavar="NAME",
        help=f"of {list(MODELS)}; by default the first {len(ZOO)}",
    )
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help=f"the folder of {sorted({*FILES.values()})}"
    )
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="where to keep the moments of fits that mixed"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument(
        "--limit",
        type=float,
        default=360,
        metavar="SECONDS",
        help="for each fit (default: %(default)s)",
    )
    parser.add_argument(
        "--enough",
        type=float,
        default=90,
        metavar="SECONDS",
        help="of a model's fits, after which no seed is begun (default: %(default)s)",
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in MODELS]:
        parser.error(f"unknown models {unknown}: choose from {list(MODELS)}")
    if not 0 < arguments.limit < float("inf"):
        parser.error(f"--limit must be a positive number of seconds, not {arguments.limit:g}")
    return arguments


def main():
    arguments, results = parse_arguments(), {}
    # No signal to us reaches the fits' own process group, so leave by way of the clean-up.
    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    for name in arguments.names:
        if name in FILES and not (arguments.data and (arguments.data / FILES[name]).is_file()):
            print(f"{name}: skipped; give the folder of {FILES[name]} as --data", flush=True)
            continue
        results[name] = {OURS: run(OURS, name, arguments)}
        if name in RIVALLED and find_spec("numpyro"):
            results[name][RIVAL] = run(RIVAL, name, arguments)
        elif name in RIVALLED:
            print(f"{name}, {RIVAL}: skipped; install the `benchmarks` extra", flush=True)
    if results:
        print(f"\nThe median of the seeds, and in brackets the worst:\n\n{table(results)}")


if __name__ == "__main__":
    main()
