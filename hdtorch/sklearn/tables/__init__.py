"""Turns untidy tables into tensors. Start at `training.py`, which leads from a frame to rows.

What a column holds is guessed by heuristics. Unless a comment derives it, each threshold in this
package is a judgement, which trades misreading a column against leaving it unused.
"""
