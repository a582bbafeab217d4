"""Opens what earlier releases saved, which names classes by their paths and holds their attributes
as they were. `paths` finds the classes, and `modules` upgrades the attributes of torch modules.

The estimators' attributes are upgraded by `sklearn/first_release.py`, which needs pandas.
"""
