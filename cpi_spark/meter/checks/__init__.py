"""The rules of validation. docs/validation.md describes each one for users.

A rule is a function named for its fault, and its numbers are in `thresholds.py`. Where the numbers
prove a fault, the rule mends it or sets the row aside. Where they only suggest one, the values are
passed on with a warning (`suspicious.py`). `findings.py` has the words that users see.
"""
