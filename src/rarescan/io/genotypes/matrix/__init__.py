"""Genotypes that are held in a Python object and not in a file."""
