"""The strategy for a stochastic simulator, which a surrogate likelihood guides."""
