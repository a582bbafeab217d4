"""Graphs as users hold them, and their subtrees as tokens. encoders/graph.py bundles those."""
