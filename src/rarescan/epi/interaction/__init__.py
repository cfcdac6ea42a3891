"""Additive and multiplicative interaction between two binary exposures. Start at `api.py`.

Every model has the same parameters: a linear predictor for each of the four cells, at the mean of the
covariates; a slope for each standardized covariate; and, with random intercepts, their standard deviation.
A cell's number is A + 2 B, so cells come in the order neither, A alone, B alone, both.
"""
