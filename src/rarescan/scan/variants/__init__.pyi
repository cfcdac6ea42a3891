from .study import scan_variants as scan_variants
