"""Chooses encoders, length scales and alpha from the training rows, in plain torch. Private."""
