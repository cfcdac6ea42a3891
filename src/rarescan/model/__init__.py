"""What is fitted once for a trait: its design, null model and strata."""
