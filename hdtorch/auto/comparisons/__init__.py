"""Compares samples by their transforms, at length scales that are chosen from the rows."""
