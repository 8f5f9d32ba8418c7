"""Reading a plot back from its artists."""

import matplotlib.pyplot as plt
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


def jump_lines(ax):
    found = [each.get_segments() for each in ax.collections if each.get_label() == "jump"]
    return [segment[0, 0] for segments in found for segment in segments]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def tick_texts(axis):
    axis.figure.canvas.draw()
    return [label.get_text() for label in axis.get_ticklabels()]


def colours_of(collection):
    """The values that a mesh or a scatter maps to colours, with NaN for none."""
    return np.ma.filled(collection.get_array().astype(float), np.nan)
