"""Power, type I error and sample size of the tests of interaction, by simulation (Delaney 2015, ch. 4)."""
