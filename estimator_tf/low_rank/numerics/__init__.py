"""Dense algebra and smoothers. Nothing here knows of optics."""
