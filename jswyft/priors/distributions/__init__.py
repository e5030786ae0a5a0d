"""What goes in a prior's dict, and its reduction to plain data."""
