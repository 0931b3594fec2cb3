import os

import pytest

# Before any test imports onnxruntime, and for the scripts that tests start.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


@pytest.fixture(scope="session")
def onnx_session():
    import onnxruntime

    def load(model):
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads = 1
        return onnxruntime.InferenceSession(model, settings, providers=["CPUExecutionProvider"])

    return load
