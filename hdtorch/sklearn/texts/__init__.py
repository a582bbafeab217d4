"""Classifying texts by weighted bags of their character and word n-grams. All of it is private."""
