"""Errors and warnings name keywords in Python and flags on the command line, and keep the user's text."""

import logging
import pickle
import threading
from typing import Any

import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from runs import make_study

import rarescan
from rarescan import InputError
from rarescan.cli import cli
from rarescan.keywords import naming_flags, public

logger = logging.getLogger("rarescan")


@public()
def complain(
    message: list[str], given: Any = None, *, min_mac=1, force=False, test="auto", case=(), trim=None
):
    """Raise the message, which comes in pieces so that it is not itself the user's text.

    Parameters
    ----------
    test : {"auto", "log-binomial"}
        A choice.
    """
    raise InputError("".join(message))


def worded(message, given=None):
    with pytest.raises(InputError) as raised:
        complain(list(message), given)
    return str(raised.value)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("--min-mac must be 1 (see --min-mac).", "`min_mac` must be 1 (see `min_mac`)."),
        ("use --force, or --no-trim", "use `force=True`, or `trim=False`"),
        ("--force (false, then true)", "`force` (false, then true)"),
        ("use --test log-binomial; --test must be auto", "use `test='log-binomial'`; `test` must be auto"),
        ("say --case=y=VALUE, or use --case=1", "say `case='y=VALUE'`, or use `case='1'`"),
        ("use --case='not well' if so", "use case='not well' if so"),
        ("the trait's --test and the cohorts' --test", "the trait's `test` and the cohorts' `test`"),
    ],
)
def test_flags_become_keywords(message, expected):
    assert worded(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "rewrite it with plink2 --make-bed",
        "a--force, /data/--force, --force.tsv, --force/a and --force-all",
        "no column '--min-mac' or \"it's --force\" or 'a \\' --force'",
    ],
)
def test_what_is_not_one_of_its_flags_stays(message):
    assert worded(message) == message


@given(st.lists(st.sampled_from(["--min-mac", "--test auto", " ", "(", "a", "-", "/", "="]), min_size=1))
def test_any_argument_is_printed_as_given(pieces):
    text = "".join(pieces)
    for argument in (text, [text], {text: 1}, pd.DataFrame(columns=[text]), rarescan.TableOptions(case=text)):
        assert worded(f"{text} exists; use --force", argument) == f"{text} exists; use `force=True`"


def test_dashes_as_a_value_hide_no_flag():
    assert worded("--min-mac is wrong", ["--", "-", " "]) == "`min_mac` is wrong"


def test_a_column_name_is_not_cut_by_quotes():
    assert worded("use --case=sick or well=VALUE", "sick or well") == "use case=sick or well=VALUE"


def test_python_names_the_keyword_and_the_command_line_the_flag(study, tmp_path):
    run = CliRunner().invoke(cli, study.arguments(tmp_path / "r", "--min-mac", "-1"))
    assert "--min-mac must not be negative" in run.output
    with pytest.raises(InputError, match=r"^`min_mac` must not be negative"):
        study.scan(None, min_mac=-1)


def test_file_names_that_look_like_flags(study, tmp_path, monkeypatch):
    folder = tmp_path / "run --seed 1"
    folder.mkdir()
    monkeypatch.chdir(folder)
    with pytest.raises(InputError) as raised:
        study.scan(None, genotypes="./old --min-mac 2.vcf")
    assert str(raised.value).startswith(f"{folder}/old --min-mac 2.vcf: no such file")


def test_column_names_that_only_a_file_holds(tmp_path):
    table = tmp_path / "classes.csv"
    table.write_text("dose --level high,b\n1,2\n")

    @public()
    def read(*, level=1):
        from rarescan.io.tables.reader import read_table

        raise InputError(f"{read_table(table).names[0]} needs --level")

    with pytest.raises(InputError, match=r"^dose --level high needs `level`$"):
        read()


def test_each_failed_trait_names_keywords(study):
    pheno = pd.read_csv(study.pheno, sep="\t").assign(kind=["a", "b"] * 100)
    with pytest.raises(rarescan.TraitsFailed) as raised:
        study.scan(None, pheno=pheno, trait=["level", "kind"])
    for text in (raised.value.failures["kind"], str(pickle.loads(pickle.dumps(raised.value)))):
        assert "`case='kind=VALUE'`" in text and "--" not in text


def test_log_messages_from_any_thread_and_only_during_the_call(caplog):
    @public()
    def warn(*, pass_only=False):
        worker = threading.Thread(target=logger.warning, args=("%s: 5%% (%s)", "kept", "--pass-only drops"))
        worker.start()
        worker.join()

    warn()
    logger.warning("--pass-only")
    with naming_flags():
        warn()
    assert caplog.messages == [
        "kept: 5% (`pass_only=True` drops)",
        "--pass-only",
        "kept: 5% (--pass-only drops)",
    ]


def test_an_estimators_own_warnings_name_keywords():
    counts = pd.DataFrame({"a": [0, 1, 0, 1], "b": [0, 0, 1, 1], "ill": [100, 200, 150, 400], "n": 500})
    result = rarescan.fit_interaction(counts, outcome="ill", total="n", exposures=["a", "b"])
    assert "`model='log-binomial'`" in " ".join(result.warnings)
    assert "--" not in result.summary()
