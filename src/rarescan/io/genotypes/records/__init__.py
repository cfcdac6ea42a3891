"""What VCF and BCF share: a stream of records, cut into chunks."""
