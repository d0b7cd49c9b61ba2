"""Judging a joint fit by what it leaves, and naming the likely cause."""
