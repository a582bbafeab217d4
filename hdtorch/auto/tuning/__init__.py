"""Chooses a kernel from the data, solves with it, and calibrates the result.

The constants here are judgements, unless their comments give a source. The benchmarks in
docs/benchmarks.md check them only as a whole, so none should be taken for an optimum.
"""
