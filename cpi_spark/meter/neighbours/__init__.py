"""Filling a meter's gaps with the help of meters nearby, which saw the same weather and holidays.

`group` prepares the meters of one group, once for all of them. `selection` finds those whose load
moves with one meter's. `trial` fills with them, through `donors.correction`, and keeps that
fill only where it proves better than filling alone.
"""
