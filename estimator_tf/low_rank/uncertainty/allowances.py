"""The factors on σ that are judged rather than derived."""

UNSEEN = 0.5
"""The relative error of starlight that only the span's prior vouches for."""
FEEDBACK = 2.0
"""A draw moves the drift with the pixels held. Their answer moves it again, and about doubles the variance."""
UNEVENNESS = 0.25
"""The relative error granted, in any one pixel, to the starlight that is inferred rather than fitted."""
ABSORBED = 0.1
"""A fit absorbs up to about this share of the variance. So a smaller shortfall is not the detector's."""
