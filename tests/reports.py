"""Made-up result files, and the report's page read back."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd

from rarescan.io.results import write_sidecar

MARKUP = '"><img src=x onerror=alert(1)></script>{{7*7}}$_$'


def null_scan(rows=200, seed=0, **columns):
    rng = np.random.default_rng(seed)
    table = {
        "chrom": (1 + np.arange(rows) * 3 // max(rows, 1)).astype(str),
        "pos": 1 + 100 * np.arange(rows),
        "id": [f"v{row}" for row in range(rows)],
        "ref": "A",
        "alt": "G",
        "mac": np.floor(2000 ** rng.random(rows)),
        "beta": rng.normal(size=rows),
        "neg_log10_p": -np.log10(rng.random(rows)),
        "status": "ok",
    }
    return pd.DataFrame(table | columns)


def save(path, table, **record):
    """Write a result as rarescan does, with no quoting, and a JSON file if `record` holds anything."""
    if path.suffix == ".parquet":
        table.to_parquet(path)
    else:
        table.to_csv(path, sep="\t", index=False, na_rep="NA", quoting=3)
    if record:
        write_sidecar(path, record)
    return path


def histogram(statistics):
    """Bin by the stored format's definition."""
    bins = np.floor(20 * np.log10(np.maximum(statistics, 1e-9) / 0.01)) + 1
    return np.bincount(bins.clip(0, 81).astype(int), minlength=82)


class Page(HTMLParser):
    """`tables` holds each table's rows of cells under its class, and `text` all that a reader sees."""

    def __init__(self, path):
        super().__init__()
        self.tables, self.tags, self.text, self._open = {}, [], "", None
        self.feed(path.read_text(encoding="utf-8"))
        self.text = re.sub(r"\s+", " ", self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if (style := dict(attributes).get("class", "")).startswith("table "):
            self._rows = self.tables.setdefault(style.split()[1], [])
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append("")
        if tag in ("td", "th", "script", "style"):
            self._open = tag

    def handle_endtag(self, tag):
        if tag == self._open:
            self._open = None

    def handle_data(self, data):
        if self._open in ("td", "th"):
            self._rows[-1][-1] += data
        if self._open not in ("script", "style"):
            self.text += data + " "

    def column(self, table, heading):
        headings, *rows = self.tables[table]
        return [row[headings.index(heading)] for row in rows]

    @property
    def plots(self):
        return [attributes["download"] for _, attributes in self.tags if "download" in attributes]
