"""The density of a table, as a sum over clusters of products of one-column factors."""
