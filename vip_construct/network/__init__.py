"""Architectures, training and weight files. Only this package imports TensorFlow."""
