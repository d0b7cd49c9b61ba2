"""The joint fit of all pixels. `model/objective.py` states what it minimises, and `terms` its unknowns."""
