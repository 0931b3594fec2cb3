"""Decoding, face finding and tracking, resizing.

Nothing is imported here: `frames`, `resize` and `retime` need NumPy alone, and serve hosts that
cannot load OpenCV.
"""
