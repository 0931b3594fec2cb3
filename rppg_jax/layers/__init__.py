"""Layers that the models share. Each takes one clip, time first and channels last.

A layer computes in the type of its input, so a model turns to bfloat16 with one cast. Parameters,
normalisation and Fourier transforms stay in float32.
"""
