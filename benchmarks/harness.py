"""What the benchmarks share: one core, timing, resuming, and writing result tables."""

import json
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
RUNS = Path(__file__).parent / "runs"


def use_one_core():
    """Confine this process to one core. Call it before JAX computes anything."""
    if not hasattr(os, "sched_setaffinity"):
        raise SystemExit("Pinning to one core needs Linux.")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(function, repeats=3):
    """`(seconds of the fastest call, seconds that the first call took beyond it)`."""
    import jax

    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    fastest = min(seconds[1:])
    return fastest, max(seconds[0] - fastest, 0)


def remembered(name, compute):
    """`compute()`, kept as JSON under `benchmarks/runs/` so that a stopped benchmark resumes."""
    path = RUNS / f"{name}.json"
    if not path.exists():
        value = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(value))
        partial.replace(path)
    return json.loads(path.read_text())


def machine():
    """The processor and the versions that a figure was measured with."""
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    return (
        f"{processor}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, JAX {version('jax')}"
    )


def write_table(name, header, rows, *, command, method):
    """Print a Markdown table and save it as `results/NAME.md`, which the docs include."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    text = f"{table}\n\n{method} From `{command}` on {machine()}.\n"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text)
    print(text)
