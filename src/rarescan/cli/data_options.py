"""The flags of `DataOptions`: what the commands that stream genotypes read."""

import click

from rarescan.cli.options import names, tables, together

flags = together(
    click.argument("genotypes", nargs=-1, required=True),
    click.option("--pheno", metavar="FILE", required=True, help="Table of traits, with sample IDs in IID."),
    names("--trait", metavar="A[,B]", required=True, help="Columns to test, or patterns such as 'icd_*'."),
    click.option("--covar", metavar="FILE", help="Table of covariates, if they are not in --pheno."),
    names("--covariates", metavar="X,Y", help="Columns to adjust for.  [default: all of --covar]"),
    click.option(
        "--trait-covariates",
        metavar="TRAIT=X,Y",
        multiple=True,
        help="Further covariates of one trait, or of those that fit a pattern. Repeatable.",
    ),
    click.option("--keep", metavar="FILE", help="Only these samples: IID, or FID and IID, on each line."),
    click.option("--remove", metavar="FILE", help="Leave out these samples."),
    click.option("--region", metavar="CHR[:FROM-TO]", help="Only variants whose position lies here."),
    click.option("--extract", metavar="FILE", help="Only these variants: an ID or CHROM:POS:REF:ALT a line."),
    click.option("--exclude", metavar="FILE", help="Leave out these variants."),
    click.option("--pass-only", is_flag=True, help="Drop variants whose FILTER is neither PASS nor '.'."),
    click.option("--max-missing", type=float, help="Drop variants with a higher share of missing calls."),
    click.option("--min-mac", type=float, default=1, help="Drop variants with fewer minor alleles."),
    click.option("--max-maf", type=float, help="Drop variants with a higher minor allele frequency."),
    click.option("--min-info", type=float, help="Drop dosages with a lower imputation quality (MaCH r2)."),
    click.option("--hwe", type=float, metavar="P", help="Drop variants with a lower Hardy-Weinberg p-value."),
    click.option("--min-gq", default=0, metavar="N", help="Make calls with a lower GQ missing."),
    click.option("--min-dp", default=0, metavar="N", help="Make calls with a lower DP missing."),
    click.option("--hard-calls", is_flag=True, help="Use genotypes even where the file has dosages."),
    click.option("--build", metavar="GRCh37|GRCh38|none", help="Places the pseudoautosomal regions of X."),
    click.option("--sex", metavar="COLUMN[=MALE]", help="Make calls on X and Y that sex rules out missing."),
    click.option("--sample-file", metavar="FILE", help="The .sample of a BGEN, if it has another name."),
    click.option("--alt-first", is_flag=True, help="The first allele of a BGEN variant is ALT, not REF."),
    tables,
)
