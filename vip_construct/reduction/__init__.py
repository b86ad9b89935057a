"""Prediction, ridge, combination and maps: arrays in, arrays out."""
