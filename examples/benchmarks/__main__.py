"""Run every benchmark that the manual quotes, and write its tables in docs/performance.md.

Each job's output is kept in a folder, so the same command goes on where it was stopped. A folder
holds the results of one version of the code on one kind of processor.
"""

import argparse
import hashlib
import os
import platform
import re
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "performance.md"
SIMULATED = ["ou", "regression", "predator_prey", "neuron", "volatility", "schlogl", "feller"]
REAL = ["theophylline", "phenobarbital", "flu", "warfarin", "lagged_warfarin", "nimotuzumab"]
LARGE = ["mrna", "mavoglurant", "myelosuppression", "moods", "ordinal_moods", "argos"]
PROCESSES = ["metabolisers", "dropout", "cirrhosis", "school", "molecules", "animals"]


def jobs(data, results):
    """Return the commands by table and job. A table is the rows that its jobs print."""

    def module(name, *arguments):
        return [sys.executable, "-m", f"examples.benchmarks.{name}", *arguments]

    given, kept = ["--data", str(data)], str(results / "posteriors")

    def zoo(names, *options):
        return {name: module("zoo", name, *given, "--keep", kept, *options) for name in names}

    studies = SIMULATED + REAL + LARGE
    tumours, sizes = ("real", "sim(10, 24)", "sim(100, 24)"), ("sim(1000, 24)", "sim(1000, 1)")
    return {
        "zoo": zoo(studies),
        "processes": zoo(PROCESSES, "--limit", "180"),
        "jumps": {"gillespie": module("gillespie")},
        "nuts": {name: module("against_nuts", name, *given) for name in tumours},
        "large": {name: module("scaling", name) for name in sizes},
        "quick": {name: module("quick_fits", name, *given, "--exact", kept) for name in studies},
        "peers": {"R": ["Rscript", str(Path(__file__).with_name("theophylline.R"))]},
        "waits": {name: module("waits", name) for name in ("launch", "patient")},
        "steps": {"steps": module("waits", "steps", *given)},
        "states": {"sizes": module("language", "sizes")},
        "loading": {"loading": module("loading")},
        "accuracy": {"accuracy": module("accuracy", "--count", "100")},
    }


def describe_machine():
    """Name the processor and the libraries."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = [f"{name} {version(name.lower())}" for name in ("PyMC", "Numba", "nutpie")]
    return f"{found[1] if found else platform.processor()}, with {', '.join(libraries)}"


def claim(results):
    """Start a folder of results, or make sure that it is of this code and this machine."""
    sources = sorted((ROOT / "pymc_sdemem").rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    stamp, text = results / "stamp.txt", f"{describe_machine()}\n{code}\n"
    results.mkdir(parents=True, exist_ok=True)
    if not stamp.exists():
        stamp.write_text(text)
    if stamp.read_text() != text:
        sys.exit(
            f"{results} has the results of other code or another machine. Choose a new folder."
        )


def run(command, limit):
    """Return a job's output, and whether it ended in time and well."""
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            return process.communicate(timeout=limit)[0], process.returncode == 0
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            return process.communicate()[0] + f"\nStopped after {limit:g} s.\n", True
        except BaseException:
            os.killpg(process.pid, signal.SIGTERM)
            raise


def table_of(outputs):
    """Join the jobs' rows under their one header, and name the jobs that gave none."""
    rows = {name: re.findall(r"^\|.*", text or "", re.M) for name, text in outputs.items()}
    lines = list(dict.fromkeys(row for each in rows.values() for row in each))
    for words, is_absent in (
        ("Stopped with no result", lambda name: outputs[name] is not None and len(rows[name]) < 3),
        ("Not measured", lambda name: outputs[name] is None),
    ):
        if names := [f"`{name}`" for name in outputs if is_absent(name)]:
            lines += ["", f"{words}: {', '.join(names)}."]
    return "\n".join(lines).strip()


def with_tables(page, tables):
    """Replace the text between each table's pair of comments."""
    for name, text in tables.items():
        begin, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
        before, rest = page.split(begin)
        page = f"{before}{begin}\n{text}\n\n{end}{rest.split(end)[1]}"
    return page


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="tables, or jobs such as zoo/ou; by default all")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data files")
    parser.add_argument("--results", type=Path, default=Path("benchmark_output"))
    parser.add_argument("--limit", type=float, default=7200, help="seconds for each job")
    arguments = parser.parse_args()
    results = arguments.results.absolute()
    tables = jobs(arguments.data.absolute(), results)
    known = {f"{table}/{job}": each for table in tables for job, each in tables[table].items()}
    if unknown := [name for name in arguments.only if name not in (*tables, *known)]:
        parser.error(f"unknown: {unknown}. Choose from {[*tables, *known]}")
    claim(results)

    def path_of(name):
        return results / f"{name.replace('/', ' ')}.txt"

    for wanted in arguments.only or tables:
        for name in (x for x in known if wanted in (x, x.split("/")[0])):
            if not path_of(name).exists():
                print(f"Running {name}", flush=True)
                try:
                    output, is_done = run(known[name], arguments.limit)
                except FileNotFoundError as error:
                    output, is_done = str(error), False
                print(output, flush=True)
                if is_done:
                    path_of(name).write_text(output, encoding="utf-8")
    written = {"machine": f"Measured on two cores of an {describe_machine()}."}
    for table, commands in tables.items():
        paths = {job: path_of(f"{table}/{job}") for job in commands}
        written[table] = table_of(
            {job: x.read_text(encoding="utf-8") if x.exists() else None for job, x in paths.items()}
        )
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8"), written), encoding="utf-8")


if __name__ == "__main__":
    main()
