"""PLINK 2 binary genotypes."""
