"""Risk ratios from independent or clustered binary outcomes."""
