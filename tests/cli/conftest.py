import io
import json

import numpy as np
import pytest

from skdither._cli.main import main


@pytest.fixture
def call(capsys):
    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def path(tmp_path):
    def write(content):
        file = tmp_path / "log"
        if isinstance(content, np.ndarray):
            np.save(buffer := io.BytesIO(), content)
            content = buffer.getvalue()
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return file

    return write


@pytest.fixture
def read(call, path):
    def run(content, *options):
        status, out, err = call("estimate", path(content), "--format", "json", *options)
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail), err

    return run
