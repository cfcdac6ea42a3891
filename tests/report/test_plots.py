import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.spatial import KDTree

from rarescan.errors import InputError
from rarescan.report import manhattan_plot, qq_plot
from rarescan.report.canvas import thin

both_plots = pytest.mark.parametrize("plot", [manhattan_plot, qq_plot])


def results(**columns):
    return pd.DataFrame({"chrom": "1", "pos": 100, "neg_log10_p": [1.0, 2.0], "mac": 3, **columns})


def points(figure):
    dots = [line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == "."]
    return np.concatenate(dots)


def test_chromosomes_are_laid_out_in_genome_order():
    table = results(chrom=["chrX", "chr10", "chr2", "chr2"], pos=[5, 5, 6, 5], neg_log10_p=[4, 3, 2, 1])
    figure = manhattan_plot(table)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["2", "10", "X"]
    assert [y for _, y in sorted(points(figure).tolist())] == [1, 2, 3, 4]


def test_one_chromosome_keeps_its_positions_and_names_the_top_hit():
    figure = manhattan_plot(results(chrom=22, pos=[16_000_000, 17_000_000], neg_log10_p=[400, 1]))
    assert sorted(points(figure).tolist()) == [[16_000_000, 400], [17_000_000, 1]]
    assert [text.get_text() for text in figure.axes[0].texts] == ["22:16000000"]


def test_uniform_p_values_lie_on_the_diagonal_in_each_mac_bin():
    log_p = -np.log10(np.random.default_rng(0).permutation(np.arange(1, 100) / 100))
    table = results(neg_log10_p=[*log_p, *log_p, np.nan], mac=[4] * 99 + [5] * 99 + [0])
    expected, observed = points(qq_plot(table)).T
    assert len(expected) == 198
    np.testing.assert_allclose(observed, expected)


def test_thinning_leaves_a_point_beside_every_point():
    rng = np.random.default_rng(0)
    x, y = rng.random(50_000), rng.exponential(size=50_000)
    kept = thin(x, y, (101, 101))
    assert len(kept) < 7000
    scaled = np.column_stack((x / np.ptp(x), y / np.ptp(y)))
    assert KDTree(scaled[kept]).query(scaled, p=np.inf)[0].max() <= 0.01


@both_plots
def test_the_bulk_is_thinned_and_the_hit_is_kept(plot):
    rng = np.random.default_rng(0)
    log_p = np.append(-np.log10(rng.random(300_000)), 30)
    drawn = points(plot(results(pos=np.arange(len(log_p)), neg_log10_p=log_p)))
    assert len(drawn) < 40_000
    assert drawn[:, 1].max() == 30


@both_plots
@pytest.mark.parametrize("chrom", [r"$\oops$", [r"$\oops$", "$_$"]])
def test_dollar_signs_are_text(plot, chrom, tmp_path):
    plot(results(chrom=chrom, neg_log10_p=[9, 0]), tmp_path / "plot.png", title=r"cost in $\x_{ or $")
    assert imread(tmp_path / "plot.png").std() > 0


@both_plots
def test_a_single_p_value_of_one_is_drawn(plot):
    assert points(plot(results(neg_log10_p=[0.0])))[:, 1].tolist() == [0]


@both_plots
@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (results().drop(columns="neg_log10_p"), "plot.png", "no column neg_log10_p"),
        (results(neg_log10_p=[np.nan]), "plot.png", "no variant has a p-value"),
        (results(neg_log10_p=["1", "NA"]), "plot.png", "finite numbers"),
        (results(neg_log10_p=[1, np.inf]), "plot.png", "finite numbers"),
        (results(), "plot.txt", "must end in"),
    ],
)
def test_bad_input_writes_nothing(plot, table, name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        plot(table, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_an_image_is_replaced_only_by_force(tmp_path):
    path = tmp_path / "plot.pdf"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        qq_plot(results(), path)
    qq_plot(results(), path, force=True)
    assert path.read_bytes().startswith(b"%PDF")


@both_plots
def test_a_huge_peak_leaves_room_for_the_rest(plot):
    axes = plot(results(neg_log10_p=[7.3, 3000])).axes[0]
    low, high = (axes.transData + axes.transAxes.inverted()).transform([(1, 7.3), (1, 3000)])[:, 1]
    assert 0.15 < low < high < 1
