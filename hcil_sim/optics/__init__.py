"""Scalar diffraction through the testbed. Lengths are metres unless a name says otherwise."""
