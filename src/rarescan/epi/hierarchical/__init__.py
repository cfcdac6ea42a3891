"""Semi-Bayes regression on many exposures that fall into classes."""
