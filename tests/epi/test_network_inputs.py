"""Model files, options and outputs of `rarescan epi network`."""

import contextlib
import tomllib

import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.cli import cli
from rarescan.epi import simulate_network
from rarescan.epi.network import fit
from rarescan.epi.network.model import load_model
from rarescan.epi.network.schema import KEYS
from rarescan.epi.network.targets import initial_formation
from rarescan.errors import InputError

SMALL = """format = 1
simulation = { days = 200, replicates = 10 }
population.uninfected = { unknown = 126, negative = 340 }
population.infected = { unknown = 14, negative = 10, positive = 35 }
transmission.per_act_probability = 0.05
[scenarios]
007 = { treatment.suppressed = 1 }
'$\\x$ <b>' = { testing.interval_days = 30 }
same = {}
both = { combines = ["007", '$\\x$ <b>'] }
"""


@pytest.fixture(autouse=True)
def few_networks(monkeypatch):
    """The fit has its own tests."""
    monkeypatch.setattr(fit, "_NETWORKS", (20, 20))


def run(*arguments):
    return CliRunner().invoke(cli, ["epi", "network", *map(str, arguments)])


def test_results_depend_on_the_seed_alone():
    model = tomllib.loads(SMALL)
    whole = simulate_network(model, threads=1)
    part = simulate_network(model, scenarios="007", replicates=7, threads=3)
    shared = whole.runs[whole.runs["scenario"].isin(["baseline", "007"]) & (whole.runs["replicate"] <= 7)]
    pd.testing.assert_frame_equal(part.runs, shared.reset_index(drop=True), check_exact=True)
    assert not simulate_network(model, scenarios="007", replicates=7, seed=1).runs.equals(part.runs)
    averted = whole.measure("infections averted")
    assert averted.loc["same", ["estimate", "se"]].tolist() == [0, 0]
    assert averted.loc["007", "lower"] > 0
    assert whole.measure("from diagnosed").loc["007", "estimate"] == 0


def test_the_built_in_baseline_is_calibrated():
    result = simulate_network(scenarios="baseline", replicates=10)
    incidence = result.measure("incidence").loc["baseline"]
    assert incidence["lower"] < 2.87 < incidence["upper"]
    assert result.converged


def test_calibration():
    model = tomllib.loads(SMALL) | {"scenarios": {}}
    result = simulate_network(model, calibrate=20, replicates=5)
    assert result.measure("incidence").loc["baseline", "estimate"] == pytest.approx(20, rel=0.02)
    copied = model | {"transmission": {"per_act_probability": result.per_act_probability}}
    assert simulate_network(copied, replicates=5).runs.equals(result.runs)
    with pytest.raises(InputError, match="out of reach of the model: a per-act probability of 1 gives"):
        simulate_network(model, calibrate=5000, replicates=1)


def test_a_fit_that_misses_says_so(monkeypatch):
    def halved(model):
        targets, formation = initial_formation(model)
        return targets, formation._replace(rate=formation.rate / 2)

    monkeypatch.setattr(fit, "initial_formation", halved)
    monkeypatch.setattr(fit, "_ROUNDS", 1)
    result = simulate_network(tomllib.loads(SMALL), replicates=1)
    assert not result.converged
    assert "misses its targets: mean degree, unknown (0.4" in result.warnings[0]
    assert "MISSED" in result.summary()
    labels = {label.get_text(): label for axes in result.plot().axes for label in axes.get_yticklabels()}
    assert "unknown (MISSED)" in labels
    assert not labels["$\\x$ <b>"].get_parse_math()


def test_command(tmp_path):
    model, table = tmp_path / "m.toml", tmp_path / "t.tsv"
    model.write_text(SMALL, encoding="utf-8-sig", newline="\r\n")
    done = run(model, "--scenarios", "both", "--out", table)
    assert done.exit_code == 0, done.output
    assert "simulating 10 replicates of 4 scenarios" in done.stderr
    assert "\n007 " in done.stdout
    written = pd.read_csv(table, sep="\t")
    assert written.columns[:7].tolist() == ["term", "estimate", "se", "lower", "upper", "p", "scale"]
    assert written["term"].is_unique
    assert {"incidence: 007", "synergy: both", "duration: discordant"} <= set(written["term"])


def test_the_example_is_written_whole(tmp_path):
    path = tmp_path / "m.toml"
    assert run("--write-example", path).exit_code == 0
    written, built_in = load_model(path), load_model(None)
    assert (written.values, written.scenarios) == (built_in.values, built_in.scenarios)
    assert set(written.values) == set(KEYS)
    assert "already exists" in run("--write-example", path).stderr
    assert run("--write-example", path, "--force").exit_code == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[testing", "not valid TOML"),
        ("testng.never = 0", "testng: unknown key; did you mean 'testing'?"),
        ("testing.window = 3", "testing.window: unknown key; did you mean 'window_days'?"),
        ("testing.suppressed = 1", "did you mean treatment.suppressed?"),
        ("'testing.never' = 0", "without quotes"),
        ("treatment.suppressed = 68.5", "treatment.suppressed: must be a share from 0 to 1, not 68.5"),
        ("treatment.suppressed = true", "not true"),
        ("treatment.suppressed = nan", "not NaN"),
        ("simulation.days = '5'", 'must be a whole number from 1 to 36,500, not "5"'),
        ("simulation.days = 366", "simulation.days: must be a multiple of step_days (5)"),
        ("network.mean_degree = 1", "must be a table, with keys such as 'unknown'"),
        ("network.homophily.negative = 0.70", "network.homophily.negative: impossible"),
        ("network.concurrent.unknown = 0.5", "the mean degree is at least 1.085, not 0.88"),
        ("network.concurrent.unknown = 0", "the mean degree is at most 0.585, not 0.88"),
        ("network.isolated.unknown = 0.9", "leave nobody with one partner"),
        ("network.isolated.unknown = 0", "must be above 0"),
        ("network.isolated.unknown = 1e-5\nnetwork.mean_degree.unknown = 1.3", "too fast to simulate"),
        ("network.isolated.negative = 0.6", "network.isolated.negative: impossible for this model"),
        ("population.infected.positive = 0", "2 or more people of positive status"),
        ("population.infected_days.unknown = [9, 1]", "must be [fewest days, most days]"),
        ("viral_load.curve = [[0, 1], [0, 2]]", "start at 0 and increase"),
        ("viral_load.curve = [[0, 1], [9, 30000]]", "log10 copies must be a number from 0 to 10"),
        ("testing.interval_days = [90, 180]", "a list of [days, weight]"),
        ("testing.interval_days = [[90, 0]]", "needs a weight above 0"),
        ("[[scenarios]]\nname = 'a'", "must be a table of names"),
        ("scenarios.a.testing.never = 2", "scenarios.a.testing.never: must be a share"),
        ("scenarios.a.simulation.days = 5", "a scenario may change only"),
        ("scenarios.baseline = {}", "that name is taken"),
        ("scenarios.'=1+1' = {}", "formula"),
        ('scenarios."a\\tb" = {}', "printable"),
        ("[scenarios]\nfast = {}\nb.combines = ['fast', 'fist']", "no scenario 'fist'; did you mean 'fast'?"),
        ("[scenarios]\na = {}\nb.combines = ['a', 'b']", "itself a combination"),
        (
            "[scenarios]\na.testing.never = 0\nb.testing.never = 1\nc.combines = ['a', 'b']",
            "more than one part",
        ),
    ],
)
def test_bad_files_get_one_line(tmp_path, text, message):
    path = tmp_path / "m.toml"
    path.write_text(f"format = 1\n{text}\n")
    done = run(path)
    assert done.exit_code == 1
    assert done.stderr.startswith(f"Error: {path}") and done.stderr.count("\n") == 1
    assert message in done.stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "format: is absent"), (b"format = 2", "format: is 2"), (b"\xff", "not UTF-8")],
)
def test_other_formats_are_refused(tmp_path, content, message):
    (tmp_path / "m.toml").write_bytes(content)
    assert message in run(tmp_path / "m.toml").stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": ["test-90"]}, "did you mean 'test-90d'"),
        ({"replicates": 0}, "`replicates`"),
        ({"threads": 0}, "`threads`"),
        ({"seed": -1}, "`seed`"),
        ({"calibrate": 0}, "`calibrate`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        simulate_network(**options)


@pytest.mark.filterwarnings("error")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(list(KEYS)),
    st.recursive(
        st.floats(0, 1) | st.floats() | st.integers() | st.sampled_from(["free", "", True, {}]),
        st.lists,
        max_leaves=4,
    ),
)
def test_any_value_is_used_or_refused(key, value):
    for name in reversed(key.split(".")):
        value = {name: value}
    with contextlib.suppress(InputError):
        initial_formation(load_model(value))
