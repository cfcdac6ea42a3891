"""The keywords that the estimators share, and the decorator that acts on them."""

import functools
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, TypedDict, TypeVar, cast

from rarescan.epi.result import EpiResult, check_outputs
from rarescan.io.tables.keywords import TableKeywords, with_table_keywords
from rarescan.io.tables.reader import DEFAULT_OPTIONS
from rarescan.keywords import Shared, public
from rarescan.keywords.messages import reword

Estimator = TypeVar("Estimator", bound=Callable[..., EpiResult])


class OutputKeywords(TypedDict, total=False):
    out: Annotated[str | os.PathLike[str] | None, Shared("Write the table of estimates to this .tsv.", None)]
    plot: Annotated[str | os.PathLike[str] | None, Shared("Draw the result to this PNG, PDF or SVG.", None)]
    force: Annotated[bool, Shared("Overwrite existing output files.", False)]


class EstimatorKeywords(TableKeywords, OutputKeywords):
    """What an estimator that reads a table takes."""


def estimator(function: Estimator) -> Estimator:
    """Make a function public, and act on its `**shared` keywords.

    Those of tables reach it within `table_options`. Its result is written to `out` and `plot`, and the
    result's notes and warnings name keywords as its errors do.
    """

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> EpiResult:
        out, plot, force = keywords.get("out"), keywords.get("plot"), keywords.get("force", False)
        check_outputs(out, plot, force)
        table_options = with_table_keywords(keywords.get("table_options", DEFAULT_OPTIONS), keywords)
        if table_options is not DEFAULT_OPTIONS:
            keywords["table_options"] = table_options
        result = function(*arguments, **keywords)
        result = replace(
            result, notes=tuple(map(reword, result.notes)), warnings=tuple(map(reword, result.warnings))
        )
        if out is not None:
            result.write(out, force=force)
        if plot is not None:
            result.plot(plot, force=force)
        return result

    return cast(Estimator, public()(run))
