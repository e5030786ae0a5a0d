"""Parts of a prior: their shapes, how they are sampled, and how networks see them."""
