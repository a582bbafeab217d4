"""Fitted estimators as safetensors files, which hold data and no code. All of it is private."""
