import pytest


@pytest.fixture(params=["haar", "mediapipe"])
def detector(request):
    if request.param == "mediapipe":
        request.getfixturevalue("face_model")
    return request.param
