"""The cache: simulations kept as a Poisson point process, in memory or on disk."""

from jswyft.cache.cache import Cache, as_cache
from jswyft.cache.damage import repair, verify
from jswyft.cache.intensity import Layer
from jswyft.cache.proposal import Proposal
from jswyft.cache.replay import check_model
from jswyft.cache.requests import draw, retry
from jswyft.cache.rows import Rows
from jswyft.cache.tables import add_samples
from jswyft.cache.told import tell

__all__ = [
    "Cache",
    "Layer",
    "Proposal",
    "Rows",
    "add_samples",
    "as_cache",
    "check_model",
    "draw",
    "repair",
    "retry",
    "tell",
    "verify",
]
