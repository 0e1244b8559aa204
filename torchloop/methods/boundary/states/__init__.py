"""Samples and a beam search, both guided by the backward boundary."""
