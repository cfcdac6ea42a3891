"""How results are shown: text tables, a notebook's HTML and the forest plot. No statistics."""
