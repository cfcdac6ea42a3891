"""Density surfaces against direct integration, geodesics and GDAL."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod, Transformer
from scipy import integrate, stats

from rarescan.cli import cli
from rarescan.epi import estimate_density
from rarescan.epi.density.smoothing import smoothed_disc
from rarescan.errors import InputError

FLAT = {"xy": ["x", "y"], "unit": "km"}


def kernel(distance, bandwidth):
    return 3 / np.pi / bandwidth**2 * np.clip(1 - distance**2 / bandwidth**2, 0, None) ** 2


def measures(result):
    return result.table.set_index("term")["estimate"]


def value_at(result, layer, x, y):
    return layer[abs(result.grid.y - y).argmin(), abs(result.grid.x - x).argmin()]


@pytest.fixture
def city():
    return pd.DataFrame(
        {
            "lat": [33.70, 33.72, 33.78, 33.80],
            "lon": [-84.45, -84.43, -84.38, -84.30],
            "radius_km": [2.0, 1.5, 0.8, 3.0],
            "a": [40, 25, 6, 0],
            "b": [5, 9, 44, 12],
        }
    )


@pytest.mark.parametrize(("radius", "bandwidth"), [(1, 1), (0.02, 1), (3, 0.5), (1, 2.5)])
def test_smoothed_disc_is_the_kernel_averaged_over_the_disc(radius, bandwidth):
    distances, density = smoothed_disc(radius, bandwidth)
    # Equal-area rings and equal angles: a plain mean over the disc.
    rings = radius * np.sqrt((np.arange(600) + 0.5) / 600)
    places = np.outer(rings, np.exp(1j * np.pi * (np.arange(300) + 0.5) / 300))
    direct = [kernel(abs(places - distance), bandwidth).mean() for distance in distances[::64]]
    assert density[::64] == pytest.approx(direct, abs=1e-4 * density[0])
    mass = np.pi * distances[0] ** 2 * density[0] + integrate.simpson(
        2 * np.pi * distances * density, x=distances
    )
    assert mass == pytest.approx(1, abs=1e-7)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.floats(-5, 5), st.floats(-5, 5), st.floats(0.01, 4), st.integers(0, 500)),
        min_size=1,
        max_size=6,
    ),
    st.floats(0.5, 4),
)
def test_surface_integrates_to_the_count_and_only_small_counts_hide_any(circles, bandwidth):
    table = pd.DataFrame([*circles, (0, 0, 1, 5)], columns=["x", "y", "radius", "n"])
    whole = estimate_density(table, counts="n", bandwidth=bandwidth, min_count=0, **FLAT)
    assert np.nansum(whole.density["n"]) * whole.grid.cell**2 == pytest.approx(table["n"].sum(), rel=1e-12)
    shown = estimate_density(table, counts="n", bandwidth=bandwidth, **FLAT)
    assert table["n"].between(1, 4).any() or not shown.hidden["n"].any()
    held = np.nansum(shown.density["n"]) * shown.grid.cell**2
    withheld = shown.hidden["n"].any() and table["n"].sum() - held < 5
    assert measures(shown)["n: integral shown"] == pytest.approx(np.nan if withheld else held, nan_ok=True)


@pytest.mark.parametrize(
    ("lon", "lat", "bandwidth"),
    [
        ([-84.4, -84.38], [33.7, 33.71], 3),
        ([179.98, -179.95], [70, 70.01], 3),
        ([0, 140], [89.99, 89.98], 3),
        ([-10, 60], [40, 65], 400),
    ],
    ids=["city", "date-line", "pole", "continent"],
)
def test_standardized_surface_follows_geodesics(lon, lat, bandwidth):
    table = pd.DataFrame({"lon": lon, "lat": lat, "radius": [2, 0.5], "n": [40, 10]})
    result = estimate_density(table, counts="n", unit="km", surface="standardized", bandwidth=bandwidth)
    x, y = np.meshgrid(1000 * result.grid.x, 1000 * result.grid.y)
    east, north = Transformer.from_crs(result.grid.plane.crs, 4326, always_xy=True).transform(x, y)
    expected = sum(
        within_a_km * kernel(Geod(ellps="WGS84").inv(east, north, 0 * x + a, 0 * x + b)[2] / 1000, bandwidth)
        for a, b, within_a_km in zip(lon, lat, [10, 40], strict=True)
    )
    np.testing.assert_allclose(np.nan_to_num(result.density["n"]), expected, atol=5e-4 * expected.max())


def test_units_projections_and_layouts_agree(city):
    base = estimate_density(city, counts=["a", "b"])
    metres = city.assign(radius_m=1000 * city["radius_km"]).drop(columns="radius_km")
    # Web Mercator stretches lengths here by a fifth.
    x, y = Transformer.from_crs(4326, 3857, always_xy=True).transform(city["lon"], city["lat"])
    long = city.melt(["lat", "lon", "radius_km"], var_name="who", value_name="n").query("n > 0")
    for other in (
        estimate_density(metres, counts=["a", "b"], bandwidth=1825),
        estimate_density(city.assign(x=x, y=y), counts=["a", "b"], xy=["x", "y"], crs="EPSG:3857"),
        estimate_density(long, counts="n", group="who"),
    ):
        np.testing.assert_allclose(other.comparison["difference"], base.comparison["difference"], atol=1e-6)
    miles = estimate_density(
        city.assign(r=city["radius_km"] / 1.609344), counts=["a", "b"], radius="r", unit="mi"
    )
    np.testing.assert_allclose(miles.density["a"] / 1.609344**2, base.density["a"], atol=1e-6)


def test_average_is_blind_to_where_sampling_was_dense():
    radius = np.array([1, 2, 1, 1, 0.5, 2])
    table = pd.DataFrame(
        {"x": [0, 0, 0.5, 0.2, 0.1, 6], "y": 0, "radius": radius / np.sqrt(np.pi), "n": 40 * radius**2}
    )
    average = estimate_density(table, counts="n", surface="average", **FLAT)
    level = average.density["n"]
    assert level[~np.isnan(level)] == pytest.approx(40)
    assert measures(average)["n: integral"] == pytest.approx(
        2 * 160, rel=0.02
    )  # The two large circles hold all.
    assert measures(average)["n: hot-spot area"] == 0
    assert not average.warnings
    assert "overlap" in estimate_density(table, counts="n", **FLAT).warnings[0]


def test_average_counts_circles_far_smaller_than_the_bandwidth():
    table = pd.DataFrame({"x": [0, 1.03], "y": [0, 0.51], "n": [200, 300]})
    result = estimate_density(table, counts="n", radius=0.2, bandwidth=3, surface="average", **FLAT)
    assert measures(result)["n: integral"] == pytest.approx(500, rel=0.02)


def test_comparison_of_two_groups():
    table = pd.DataFrame({"x": 5.0 * np.arange(8), "y": 0, "a": [90, 10, 90, 0, 10, 10, 10, 10]})
    table["b"] = [10, 90, 90, 10, 0, 10, 10, 10]
    result = estimate_density(table, counts=["b", "a"], compare=["a", "b"], radius=1, **FLAT)
    found = {
        name: [value_at(result, layer, x, 0) for x in table["x"][:6]]
        for name, layer in result.comparison.items()
    }
    assert found["hot-spots"] == [1, -1, 0, 0, 0, 0]
    assert found["ratio"] == pytest.approx([9, 1 / 9, 1, 0, np.nan, 1], nan_ok=True)
    assert found["difference"] == pytest.approx(np.array([80, -80, 0, -10, 10, 0]) / np.pi, rel=0.01)
    values = result.density["a"]
    assert measures(result)["a: hot-spot threshold"] == pytest.approx(
        np.nanmean(values) + 2 * np.nanstd(values)
    )
    assert measures(result)["hot for a only"] == pytest.approx(measures(result)["hot for both"])


def test_small_counts_are_hidden_in_every_output():
    table = pd.DataFrame({"x": [0, 1.8, 10, 20], "y": 0, "a": [200, 1, 2, 5], "b": 30, "c": [0, 0, 3, 0]})
    result = estimate_density(table, counts=["a", "b", "c"], radius=1, **FLAT)
    for layer in (result.density["a"], result.comparison["difference"], result.comparison["ratio"]):
        # At 3.5 the lone person is all there is; at 1.2 the crowd's fringe outweighs them.
        hidden = [np.isnan(value_at(result, layer, x, 0)) for x in (0, 1.2, 3.5, 10, 20)]
        assert hidden == [False, False, True, True, False]
    counts = result.points.pivot(index="x", columns="group", values="count")
    assert counts["a"].isna().tolist() == [False, True, True, True]  # The total would give away 1 + 2.
    assert counts["c"].isna().tolist() == [False, False, True, False]
    assert (
        result.points.loc[result.points["count"].isna(), ["density", "lower", "upper"]].isna().all(axis=None)
    )
    assert result.table.query("group == 'c'")["estimate"].isna().all()


def test_points_have_exact_poisson_intervals(city):
    points = estimate_density(city, counts="a", level=0.9).points
    area = np.pi * city["radius_km"] ** 2
    assert points["density"].tolist() == pytest.approx(city["a"] / area)
    assert stats.poisson.cdf(city["a"], points["upper"] * area) == pytest.approx(0.05)
    assert stats.poisson.sf(city["a"] - 1, points["lower"] * area)[:3] == pytest.approx(0.05)
    assert points["lower"][3] == 0


def test_gdal_finds_the_count_and_the_place_in_the_grids(city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    city.rename(columns={"a": "../$x^$", "b": "../%x^%"}).to_csv("city.csv", index=False)
    command = (
        "epi density city.csv --counts ../$x^$,../%x^% --grids g --plot m.png --points p.tsv --out o.tsv"
    )
    assert CliRunner().invoke(cli, command.split()).exit_code == 0
    with rasterio.open("g.density-2-_x_.asc") as raster:
        values = raster.read(1, masked=True)
        assert values.sum() * np.prod(raster.res) / 1e6 == pytest.approx(70, rel=1e-5)
        peak = raster.xy(*np.unravel_index(values.argmax(), values.shape))
        lon, lat = rasterio.warp.transform(raster.crs, "EPSG:4326", [peak[0]], [peak[1]])
    assert Geod(ellps="WGS84").inv(lon[0], lat[0], -84.38, 33.78)[2] < 130
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_table("p.tsv")) == 8

    for flags, cause in [("--grids g", "already exists"), ("--points q --out q", "two outputs")]:
        run = CliRunner().invoke(cli, [*command.split()[:5], *flags.split()])
        assert cause in str(run.exception) + run.output
    assert not (tmp_path / "q").exists()


def test_flat_grids_keep_the_coordinates_of_the_table(tmp_path):
    table = pd.DataFrame({"x_m": [355_000], "y_m": [414_000], "n": [20]})
    result = estimate_density(table, counts="n", xy=["x_m", "y_m"], radius=500)
    (tmp_path / "g.density-n.prj").write_text("of an earlier run")
    result.write_grids(tmp_path / "g", force=True)
    assert [path.name for path in tmp_path.iterdir()] == ["g.density-n.asc"]
    with rasterio.open(tmp_path / "g.density-n.asc") as raster:
        assert raster.read(1)[raster.index(355_000, 414_000)] == pytest.approx(20 / (np.pi * 0.25), rel=0.01)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"a": [1, 0, 1, 1]}, {}, "aggregated counts, not individuals"),
        ({"a": [3.5, 9, 9, 9]}, {}, "row 1, column 'a': '3.5' is not a count"),
        ({"lat": [33.7, 95, 33.7, 33.7]}, {}, "row 2, column 'lat': 95 is not a latitude"),
        ({"lon": [355_000] * 4}, {}, "not a longitude"),
        ({"lat": [33.7, 33.8, 0, 33.9], "lon": [-84, -84, 0, -84]}, {}, "row 3.*too far for one map"),
        ({"lat": [33.7, 33.7, 3.7, 33.7], "lon": [-84, -84, -64, -84]}, {}, "row 3.*too far for a bandwidth"),
        ({"radius_km": [1, 1, 1, 0]}, {}, "row 4, column 'radius_km': a radius must be above 0"),
        ({}, {"radius": float("nan"), "unit": "m"}, "`radius`: a radius must be"),
        ({}, {"radius": 2}, "say in what unit"),
        ({}, {"unit": "mi"}, "named as if in km, but `unit` is mi"),
        ({}, {"lat": "lon", "lon": "lat"}, "look swapped"),
        ({}, {"xy": ["lon", "lat"]}, "`xy` is for flat"),
        ({}, {"crs": "EPSG:0"}, "not a known coordinate system"),
        ({}, {"crs": "EPSG:27700"}, "not in degrees"),
        ({}, {"cell": 1}, "at most a third"),
        ({}, {"cell": 1e-4}, "the limit is"),
        ({}, {"bandwidth": -1}, "`bandwidth` must be above 0"),
        ({}, {"compare": ["a", "aa"]}, "no group 'aa'"),
        ({"who": ["p", "q", None, "q"]}, {"group": "who"}, "row 3: the row is incomplete"),
        ({"who": "p", "lat": 1, "lon": 1, "radius_km": 1}, {"group": "who"}, "row 2.*already counted.*row 1"),
    ],
)
def test_bad_input(city, change, options, cause):
    with pytest.raises(InputError, match=cause):
        estimate_density(city.assign(**change), counts="a", **options)
