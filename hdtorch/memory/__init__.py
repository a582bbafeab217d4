"""Packed vectors that are stored to be found again: by their neighbours, or as factors."""
