import pytest

import tessera


@pytest.fixture(scope="module")
def project(smoke):
    return smoke("train_prior", "train_clip")


@pytest.fixture(scope="module")
def model(project):
    return tessera.load(project)
