def with_defaults(flags, defaults):
    """`flags`, after each pair of flag and value in `defaults` that they do not replace."""
    pairs = zip(defaults[::2], defaults[1::2], strict=True)
    return [*(word for pair in pairs if pair[0] not in flags for word in pair), *flags]
