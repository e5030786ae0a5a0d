"""Marginal posteriors from a simulator, by nested ratio estimation with a point process cache."""

from jswyft.errors import InferenceWarning, JswyftError

__all__ = ["InferenceWarning", "JswyftError"]
