"""What `learn` gains over the default on series that it has not seen, and what it costs.

Usage: python benchmarks/learning.py [sets] [few] [copy_number]
"""

import sys
import time
from functools import partial

import dask
import numpy as np
import pandas as pd
from harness import (
    RECORDS,
    begin,
    decimals,
    duration,
    has_records,
    percent,
    race,
    seconds,
    table,
    times,
    verdict,
)
from records import LABELLED

import cssd_xr as cx

LEAST = {"mowing": 0.63, "pivot": 0.93}
FEW, DRAWS = 20, 20


def labelled_set(name):
    """The series, the keywords that they need, and labels that name each of them."""
    path = RECORDS / "labelled" / f"{name}.csv.gz"
    columns = list(pd.read_csv(path, nrows=0).columns.drop(["series", "x"]))
    data = cx.read(path, dim="x", series="series", var=columns)
    labels = pd.read_csv(RECORDS / "labelled" / f"{name}_labels.csv", dtype={"series": str})
    labels = labels.assign(n_jumps=labels.counts.where(labels.counts > 0))
    names = data.series.values.astype(str)
    quiet = pd.DataFrame({"series": names[~np.isin(names, labels.series)]})
    (dim,) = set(data.dims) - {"series"}
    values = data.to_dataarray("component")
    keywords = {"vector_dim": "component"} if len(data) > 1 else {}
    values = values if keywords else values.squeeze("component", drop=True)
    return values, dim, keywords | {"x": "x"}, pd.concat([labels, quiet], ignore_index=True)


def short(learnt, fixed):
    chosen = {name: value for name, value in learnt.params.items() if name not in fixed}
    listed = ", ".join(f"{name}={value!r}" for name, value in (chosen | learnt.filters).items())
    return f"`{listed}`" if listed else "the default"


def sets():
    scores = []
    for name, period, _ in LABELLED[:9]:
        values, dim, keywords, labels = labelled_set(name)
        keywords |= {"period": period}
        found = []
        spent = seconds(lambda: found.append(values.cssd.learn(dim, labels, **keywords)))  # noqa: B023
        cost = spent / race(partial(values.cssd.fit, dim, **keywords), rounds=1)[0]
        scores.append((found[0].default_score, found[0].score))
        least = max(scores[-1][0] - 0.02, LEAST.get(name, 0))
        yield (
            f"`{name}`" + ", with `period`" * bool(period),
            *map(decimals, scores[-1]),
            verdict(scores[-1][1], least, form=decimals),
            short(found[0], keywords),
            f"{cost:.0f}",
            verdict(cost, most=1000, form=str),
        )
    default, learnt = np.mean(scores, axis=0)
    yield (
        "Mean",
        decimals(default),
        decimals(learnt),
        verdict(learnt, default + 0.05, form=decimals),
        "",
        "",
        "",
    )


def few():
    """Learn from a few series, and score all the others."""
    for name in "mowing", "fire":
        values, dim, keywords, labels = labelled_set(name)
        default, scores = values.cssd.fit(dim, **keywords), []
        for seed in range(DRAWS):
            seen = labels.series.isin(np.random.default_rng(seed).choice(values.series, FEW, False))
            learnt = values.cssd.learn(dim, labels[seen], **keywords)
            ours = values.cssd.fit(dim, **learnt.params).cssd.score(labels[~seen], **learnt.filters)
            scores.append((default.cssd.score(labels[~seen]).f1, ours.f1))
        before, after = np.mean(scores, axis=0)
        yield f"`{name}`", decimals(before), decimals(after), verdict(after, before, form=decimals)


def copy_number():
    data = cx.read(RECORDS / "copy_number.csv.gz", dim="position", series="sequence")
    (values,), (dim,) = data.values(), set(data.dims) - {"sequence", "series"}
    labels = pd.read_csv(RECORDS / "copy_number_labels.csv", dtype={"sequence": str})
    labels = labels.rename(columns={"start": "earliest", "end": "latest", "changes": "n_jumps"})
    learn, errors = partial(values.cssd.learn, dim, partial=True, x="position"), []
    for fold in 1, 2:
        start, learnt = time.perf_counter(), learn(labels[labels.fold != fold])
        two = time.perf_counter() - start
        result = values.cssd.fit(dim, **learnt.params)
        errors += [
            result.cssd.score(labels[labels.fold == fold], True, **learnt.filters).label_error
        ]
        yield f"Label error on fold {fold}", percent(errors[-1]), short(learnt, ["x"])
    yield "Their mean", percent(np.mean(errors)), verdict(np.mean(errors), most=0.24, form=percent)
    with dask.config.set(scheduler="threads", num_workers=1):
        one = seconds(partial(learn, labels[labels.fold != 2]))
    speed = f"{times(one / two)}: {duration(two)} against {duration(one)}"
    yield "Two cores against one", speed, verdict(one / two, 1.8)


if __name__ == "__main__":
    begin("dask", one_core=False)
    parts = sys.argv[1:] or ["sets", "few", "copy_number"]
    if has_records():
        values, dim, keywords, labels = labelled_set("pivot")
        values.cssd.learn(dim, labels, **keywords)  # compiles
        if "sets" in parts:
            header = ["Set", "Default", "Learnt", "Target", "Chosen", "Default fits", "Target"]
            with dask.config.set(scheduler="synchronous"):
                table("F1 on held-out series", header, sets())
        if "few" in parts:
            table(f"From {FEW} labelled series", ["Set", "Default", "Learnt", "Target"], few())
        if "copy_number" in parts:
            dask.config.set(scheduler="threads", num_workers=2)
            table("Copy number", ["Case", "Measured", "Chosen, or target"], copy_number())
