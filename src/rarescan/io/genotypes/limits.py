"""The largest input that the genotype readers take. Each limit is checked before memory is spent on it."""

MAX_SAMPLES = (1 << 24) - 1
"""The most that BCF can hold."""

MAX_ALLELES = (1 << 16) - 1
"""At one site, REF included: the most that BCF and BGEN can hold."""

MAX_RECORD = 1 << 29
"""Bytes, once inflated, in a VCF line, a BCF record or a BGEN variant; also in the names of a site's rows."""

MAX_TEXT_LINE = 1 << 26
"""Bytes in a line of a .bim, .fam, .pvar, .psam or .sample file."""

TOO_MANY_ALLELES = f"more alleles than the limit of {MAX_ALLELES:,}"
NAMES_TOO_LONG = f"the names of its rows, one for each ALT, pass the limit of {MAX_RECORD:,} bytes"
