"""FITS and text files: headers, layouts, frames, WCS and products."""
