"""A sector network as a function of a batch of masked squares."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...learning.runtime import tensorflow
from ...learning.weights import Weights, check_output
from ..models import to_keras
from .predict import Predictor


@functools.lru_cache(maxsize=2)
def _in_keras(weights: Weights) -> Any:
    return to_keras(weights)


def predictor(model: Any) -> Predictor:
    """Runs weights or a Keras model, on the GPU when TensorFlow sees one."""
    if isinstance(model, Weights) and model.is_empty:
        return lambda batch: batch
    tensorflow()  # refuses in a forked child, where even a model built earlier would hang
    network = _in_keras(model) if isinstance(model, Weights) else model
    return lambda batch: check_output(
        np.asarray(network.predict_on_batch(batch), np.float32), batch
    )
