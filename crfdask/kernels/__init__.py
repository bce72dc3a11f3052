"""Compiled kernels. Each SIMD lane works on a group of patches of its own.

Lanes never mix, so a group's result does not depend on the groups that share its batch. That
is what lets a tile reproduce the whole-image result bit for bit.
"""
