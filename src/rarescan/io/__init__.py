"""Files to arrays and back. No statistics."""
