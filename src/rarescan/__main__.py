"""`python -m rarescan`."""

from rarescan.cli import main

main()
