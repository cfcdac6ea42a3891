"""The flags of `Adjustments`."""

import click

from rarescan.cli.options import names

rank_normalize = click.option(
    "--rank-normalize", is_flag=True, help="Replace quantitative traits by normal scores."
)
pred = click.option("--pred", metavar="FILE", help="REGENIE step 1's _pred.list, to use as an offset.")
condition = names("--condition", metavar="V[,W]", help="Variants to adjust for: IDs or CHR:POS[:REF:ALT].")
