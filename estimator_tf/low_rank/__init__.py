"""The joint estimator: all pixels and wavelengths share a field that lives in the Jacobian's span."""
