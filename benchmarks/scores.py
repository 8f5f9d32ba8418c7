"""How well found jumps match true or annotated ones. Jumps are indices of samples."""

from itertools import pairwise

import numpy as np


def hits(true, found, margin):
    """The true jumps with a found one within `margin`. Each found jump counts once."""
    free, count = list(found), 0
    for jump in sorted(true):
        nearest = min(free, key=lambda candidate: abs(candidate - jump), default=None)
        if nearest is not None and abs(nearest - jump) <= margin:
            free.remove(nearest)
            count += 1
    return count


def pooled_f1(trues, founds, margin=2):
    matched = sum(hits(true, found, margin) for true, found in zip(trues, founds, strict=True))
    return 2 * matched / (sum(map(len, trues)) + sum(map(len, founds)))


def annotated_f1(annotations, found, margin=5):
    """F1 of van den Burg and Williams, in which the first sample counts as a change for all."""
    annotations, found = [{0, *marks} for marks in annotations], {0, *found}
    precision = hits(set().union(*annotations), sorted(found), margin) / len(found)
    recall = np.mean([hits(marks, sorted(found), margin) / len(marks) for marks in annotations])
    return 2 * precision * recall / (precision + recall)


def covering(annotations, found, n):
    """Mean over annotators of each segment's best overlap with a found one, weighted by length."""

    def segments(marks):
        return list(pairwise(sorted({0, *marks, n})))

    def overlap(a, b):
        return max(min(a[1], b[1]) - max(a[0], b[0]), 0) / (max(a[1], b[1]) - min(a[0], b[0]))

    return np.mean(
        [
            sum(
                (a[1] - a[0]) * max(overlap(a, b) for b in segments(found)) for a in segments(marks)
            )
            / n
            for marks in annotations
        ]
    )


def matched(x, found, labels):
    """Hits, false jumps and true jumps, for a table of labels with a window each.

    A found jump is the gap before its sample. Each label takes the nearest free one that overlaps
    its window. A label that does not count excuses all that are left in its own.
    """
    before, after = x[found - 1], x[found]
    middle, free, n_hits = before + (after - before) / 2, np.ones(len(found), bool), 0
    for label in labels.sort_values("counts", ascending=False, kind="stable").itertuples():
        near = np.flatnonzero(free & (after > label.earliest) & (before < label.latest))
        if label.counts and len(near):
            near, n_hits = min(near, key=lambda k: abs(middle[k] - label.position)), n_hits + 1
        free[near] = False
    return n_hits, free.sum(), labels.counts.sum()
