"""The arithmetic of gene tests."""
