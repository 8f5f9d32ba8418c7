"""The constant model beside the C code of ruptures, and the algorithms beside each other."""

from functools import partial

import numpy as np
import ruptures
from harness import begin, duration, in_new_process, race, seconds, table, times, verdict

import cssd_xr as cx


def levels(n, segments):
    return cx.datasets.steps(n, n_jumps=segments - 1).y


def penalised(y, **keywords):
    keywords = {"model": "constant", "delta": 1, "penalty": 2 * np.log(len(y))} | keywords
    return partial(cx.fit, None, y, **keywords)


def beside_ruptures():
    for n, segments, count, least in [
        (200_000, 10, None, 300),
        (200_000, 1000, None, 10),
        (20_000, 11, 10, 30),
    ]:
        y, found = levels(n, segments), []
        ours = penalised(y) if count is None else penalised(y, penalty=None, n_jumps=count)
        price = {"pen": 2 * np.log(n)} if count is None else {"n_bkps": count}

        def theirs(y=y, price=price, found=found):
            found[:] = ruptures.KernelCPD("linear", min_size=1).fit(y).predict(**price)[:-1]

        mine, peer = race(ours, theirs, rounds=2)
        assert list(ours().jump_index) == found
        name = f"N = {n:,}, " + (f"{segments} segments" if count is None else f"`n_jumps={count}`")
        yield name, duration(peer), duration(mine), times(peer / mine), verdict(peer / mine, least)


def ten_million():
    code = """
import numpy as np, cssd_xr as cx
y = cx.datasets.steps(10**7, n_jumps={}).y
cx.fit(None, y, model="constant", delta=1, penalty=2 * np.log(len(y)))
print(peak())
"""
    small = penalised(levels(200_000, 10))
    for segments in 1, 100, 10_000:
        base, taken = race(small, penalised(levels(10**7, segments)), budget=1)
        ratio, (memory,) = taken / base, in_new_process(code.format(segments - 1))
        limit = verdict(memory / 1e9, most=1, form="{} GB".format)
        speed = duration(taken), times(ratio), verdict(ratio, most=100)
        yield segments, *speed, f"{memory / 1e9:.2f} GB", limit


def path():
    x, y, *_ = cx.datasets.heavisine(8000, even=True)
    given = {"p": 0.9999, "delta": 0.4}
    one, all_ = race(
        lambda: cx.fit(x, y, gamma=20, **given), lambda: cx.path(x, y, max_jumps=10, **given)
    )
    ratio = all_ / one
    yield (
        "HeaviSine, N = 8000",
        duration(one),
        duration(all_),
        times(ratio),
        verdict(ratio, most=30),
    )


def algorithms(names, **keywords):
    for model, n, segments in [
        ("constant", 200, 4),
        ("constant", 10_000, 1),
        ("constant", 10_000, 10),
        ("constant", 10_000, 1000),
        ("linear", 10_000, 10),
        ("spline", 10_000, 10),
    ]:
        given = keywords | {"model": model, "bandwidth": 20 if model == "spline" else None}
        cells = []
        for name in names:
            call = penalised(levels(n, segments), algorithm=name, **given)
            usable = model == "constant" or name not in ("fpop", "pdpa", "binseg")
            if usable:
                seconds(call)
            cells.append(duration(race(call, rounds=1)[0]) if usable else "")
        yield f"{model}, N = {n:,}, {segments} segments", *cells


if __name__ == "__main__":
    begin("ruptures")
    table("Change in mean", ["Case", "ruptures", "cssd-xr", "Ratio", "Target"], beside_ruptures())
    header = ["Segments", "Time", "Against N = 200,000", "Target", "Peak memory", "Target"]
    table("N = 1e7", header, ten_million())
    table("A path up to 10 jumps", ["Case", "One fit", "Path", "Ratio", "Target"], path())
    names = "dual", "fpop", "pelt", "fpvi", "op", "binseg"
    table("Penalised searches", ["Case", *names], algorithms(names))
    names = "dual", "pdpa", "snip", "sn", "binseg"
    table("Searches for 5 jumps", ["Case", *names], algorithms(names, penalty=None, n_jumps=5))
