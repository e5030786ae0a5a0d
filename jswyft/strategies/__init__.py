"""Strategies: where to simulate next, and when to stop."""
