"""Streaming genotypes through a command: threads, checkpoints, shards and Dask. No statistics."""
