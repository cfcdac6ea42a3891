"""Tests of genes and other sets of variants: burden, SKAT, SKAT-O, ACAT-V and ACAT-O."""

from rarescan.scan.genes.study import scan_genes

__all__ = ["scan_genes"]
