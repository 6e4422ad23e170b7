"""The manual's recipes, as they are written."""

import sys

import pytest
from conftest import ROOT, recipes, run


@pytest.mark.parametrize(("language", "code"), recipes("webhdfs.md") + recipes("s3.md") + recipes("grpc.md"))
def test_recipe(language, code, tmp_path):
    (tmp_path / "proto").symlink_to(ROOT / "proto")
    run(*(["bash", "-euo", "pipefail", "-c"] if language == "sh" else [sys.executable, "-c"]), code)
