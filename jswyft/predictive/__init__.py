"""Data that a posterior predicts, and how the observation differs from them."""

from jswyft.predictive.predict import predict

__all__ = ["predict"]
