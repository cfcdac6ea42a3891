"""The flags of `DataOptions`: what the commands that stream genotypes read."""

import click

from rarescan.cli.options import names, tables, together

flags = together(
    click.argument("genotypes"),
    click.option("--pheno", metavar="FILE", required=True, help="Table of traits, with sample IDs in IID."),
    names("--trait", metavar="A[,B]", required=True, help="Columns to test."),
    click.option("--covar", metavar="FILE", help="Table of covariates, if they are not in --pheno."),
    names("--covariates", metavar="X,Y", help="Columns to adjust for.  [default: all of --covar]"),
    click.option("--region", metavar="CHR[:FROM-TO]", help="Only variants whose position lies here."),
    click.option("--min-mac", type=float, default=1, help="Drop variants with fewer minor alleles."),
    click.option("--max-maf", type=float, help="Drop variants with a higher minor allele frequency."),
    tables,
)
