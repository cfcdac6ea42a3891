"""The result of a network simulation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.display.text import TextColumn, TextTable
from rarescan.epi.result import EpiResult, Section, text_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each table: its heading, and the title, measure, column and decimals of each of its columns.
_TABLES = {
    "Median incidence per 100 person-years, and mean infections averted": (
        ("incidence", "incidence", "estimate", 2),
        ("se", "incidence", "se", 3),
        ("q25", "incidence", "q25", 2),
        ("q75", "incidence", "q75", 2),
        ("infections", "infections", "estimate", 1),
        ("averted", "infections averted", "estimate", 1),
        ("averted %", "percent averted", "estimate", 1),
        ("se", "percent averted", "se", 2),
    ),
    "Synergy: % averted beyond the sum of the parts; relative risk over the product of theirs": (
        ("synergy %", "synergy", "estimate", 1),
        ("se", "synergy", "se", 2),
        ("ratio", "synergy ratio", "estimate", 3),
        ("lower", "synergy ratio", "lower", 3),
        ("upper", "synergy ratio", "upper", 3),
    ),
    "Tests, circulating virus as % of baseline, and % of infections by their source": (
        ("tests", "tests", "estimate", 0),
        ("days to diagnosis", "days to diagnosis", "estimate", 0),
        ("virus", "viral load", "estimate", 1),
        ("diagnosed", "from diagnosed", "estimate", 1),
        ("testers", "from testers", "estimate", 1),
        ("never-testers", "from never-testers", "estimate", 1),
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NetworkResult(EpiResult):
    """The result of `simulate_network`: an `EpiResult` with each replicate's outcomes.

    `table` has a row for each scenario and measure, then one for each statistic of the network.
    `se`, `lower` and `upper` are Monte Carlo error; `q025` to `q975` are the spread over replicates. The measures
    are described in docs/epi/network.md.
    """

    runs: pd.DataFrame
    """A row for each scenario and replicate."""
    network: pd.DataFrame
    """Each statistic's `estimate` and `target`, whether it is `missed`, and its value at `baseline_end`."""
    coefficients: pd.Series
    """Of formation: logs of the daily rate for two people with no partner, and of the factors for having some."""
    per_act_probability: float
    """The baseline's, after any calibration."""

    def measure(self, name: str) -> pd.DataFrame:
        """Return the rows of one measure, such as `incidence`, indexed by scenario."""
        return self.table[self.table["measure"] == name].set_index("scenario")

    def _sections(self) -> list[Section]:
        sections: list[Section] = []
        for heading, columns in _TABLES.items():
            names = self.measure(columns[0][1]).index
            if len(names):
                sections.append(TextTable(self._scenario_columns(names, columns), heading))
        network = self.network.rename(columns={"measure": "statistic", "estimate": "simulated"})
        network["fit"] = network["missed"].map({True: "MISSED", False: ""})
        network["se"] = network["se"].map(lambda se: float(f"{se:.2g}"))
        statistics = network[["statistic", "group", "target", "simulated", "se", "baseline_end", "fit"]]
        heading = "Network by perceived status: with statuses held fixed, and on the baseline's last day"
        return [*sections, text_table(statistics, heading)]

    def _scenario_columns(
        self, scenarios: pd.Index, layout: tuple[tuple[str, str, str, int], ...]
    ) -> list[TextColumn]:
        columns = [TextColumn("scenario", [str(name) for name in scenarios])]
        for title, measure, column, decimals in layout:
            values = self.measure(measure)[column].reindex(scenarios)
            if values.notna().any():
                cells = ["" if pd.isna(value) else f"{value:z,.{decimals}f}" for value in values]
                columns.append(TextColumn(title, cells, numeric=True))
        return columns

    def _draw(self, figure: "Figure") -> None:
        from rarescan.epi.network.plot import draw

        draw(
            figure,
            self.measure("incidence"),
            self.measure("percent averted"),
            self.measure("synergy"),
            self.network,
        )
