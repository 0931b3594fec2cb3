"""From a traced JAX function of one clip to an ONNX graph over a batch of clips.

Only one clip is traced, so every shape is known and any model that runs can be traced. The batch
is added here, as the first axis of every tensor. `interpreter` walks the program, `graph` collects
nodes, and the other modules each give the rules of one family of primitives.
"""
