"""Mixing laws: unseen multipliers on the rates, summed or integrated out."""
