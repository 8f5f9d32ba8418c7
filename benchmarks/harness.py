"""Timing and tables for the benchmark scripts."""

import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

RECORDS = Path(os.environ.get("CSSD_XR_RECORDS", Path(__file__).parents[2] / "shared" / "data"))

WIDTHS = {
    "avx512f": "AVX-512 (512 bits)",
    "avx2": "AVX2 (256 bits)",
    "avx": "AVX (256 bits)",
    "sse2": "SSE2 (128 bits)",
    "neon": "NEON (128 bits)",
}


def begin(*peers, one_core=True):
    """Say what is measured, and stay on one core if asked to."""
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    names = ("cssd-xr", "numba", *peers)
    print(f"Python {platform.python_version()},", ", ".join(f"{n} {version(n)}" for n in names))
    print(f"{processor()}, {vector_width()}")


def processor():
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def vector_width():
    """The widest vectors that Numba compiles for, which NUMBA_CPU_FEATURES may narrow."""
    from numba.core.registry import cpu_target

    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    found = (width for feature, width in WIDTHS.items() if f"+{feature}" in features.split(","))
    return f"compiled for {name} with {next(found, 'its default vectors')}"


def has_records():
    if not RECORDS.is_dir():
        print("\nThe real records are absent, so their cases are skipped. Set CSSD_XR_RECORDS.")
    return RECORDS.is_dir()


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def race(*calls, rounds=3, budget=0.3):
    """The best time of each call. They take turns, so that a busy spell hits them alike.

    In each round a call repeats for `budget` seconds, and at least once. A first call that has
    to compile or load code is thereby never the best.
    """
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            spent = 0.0
            while spent < budget:
                taken = seconds(call)
                best[k], spent = min(best[k], taken), spent + taken
    return best


def in_new_process(code, **environment):
    """The numbers that a snippet prints. `peak()` gives its peak memory in bytes."""
    peak = (
        "def peak():\n"
        "    status = open('/proc/self/status').read()\n"
        "    return 1024 * int(status.split('VmHWM:')[1].split()[0])\n"
    )
    command = [sys.executable, "-c", peak + code]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return [float(word) for word in output.split()]


def duration(value):
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if value >= size:
            return f"{value / size:.3g} {unit}"
    return f"{value * 1e9:.3g} ns"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def percent(share):
    return f"{100 * share:.1f} %"


decimals = "{:.3f}".format


def verdict(value, least=None, most=None, form=times):
    """The target, and whether `value` meets it."""
    met = value >= least if most is None else value <= most
    bound = f"≥ {form(least)}" if most is None else f"≤ {form(most)}"
    return bound if met else f"{bound}, MISSED"


def table(title, header, rows):
    """Print Markdown, row by row as they are measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
