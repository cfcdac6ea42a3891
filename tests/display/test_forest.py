import numpy as np
import pytest
from matplotlib.figure import Figure

from rarescan.display.forest import Estimates, draw_forest


def draw(*series, **options):
    axes = Figure().add_subplot()
    draw_forest(axes, ["same", "same", "pooled"], series, axis_label="effect", **options)
    return axes


def estimates(values, **fields):
    estimate, lower, upper = np.array(values, float).T
    return Estimates(rows=np.arange(len(values)), estimate=estimate, lower=lower, upper=upper, **fields)


def test_cohorts_get_lines_and_a_pooled_estimate_a_diamond():
    values = [(1, 0, 2), (np.nan, np.nan, np.nan), (3, 2.5, 3.5)]
    pooled, weights = np.array([False, False, True]), np.array([4, np.nan, 100])
    axes = draw(estimates(values, pooled=pooled, weights=weights), print_values=True)
    lines, markers = axes.collections
    assert lines.get_segments()[0].tolist() == [[0, 0], [2, 0]]
    assert markers.get_sizes().tolist() == [80, 10]
    (diamond,) = axes.patches
    assert diamond.get_xy()[:3, 0].tolist() == [2.5, 3, 3.5]
    printed = [label.get_text() for label in axes.child_axes[0].get_yticklabels()]
    assert printed == ["1 (0, 2)", "no estimate", "3 (2.5, 3.5)"]
    assert axes.get_legend() is None


def test_an_unbounded_limit_is_an_arrow_at_the_edge():
    axes = draw(estimates([(2, 0, 4), (3, 2, np.inf)]), log=True)
    arrows = {line.get_marker(): line.get_xydata().tolist() for line in axes.lines[1:]}
    left, right = axes.get_xlim()
    assert 0 < left < 1 and 4 < right < 5
    assert arrows == {"<": [[left, 0]], ">": [[right, 1]]}


def test_series_lie_side_by_side_around_their_row():
    axes = draw(estimates([(1, 0, 2)], name="first"), estimates([(2, 1, 3)], name="second"))
    above, below = (markers.get_offsets()[0, 1] for markers in axes.collections[1::2])
    assert -0.5 < above < 0 and below == pytest.approx(-above)
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["first", "second"]
