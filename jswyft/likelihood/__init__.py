"""Learned models of the data: how well θ fits x, and new rows. They know arrays only."""
