"""Encoders: maps from a domain to hypervectors. Import them from `hdtorch`."""
