"""An S3 server on loopback. While it runs, there are an endpoint and keys, and no instance metadata."""

import contextlib
import logging
import os
import uuid

import pytest

moto_server = pytest.importorskip("moto.server")
SECRETS = {
    "AWS_ACCESS_KEY_ID": "made-up-key-id",
    "AWS_SECRET_ACCESS_KEY": "made/up+secret",
    "AWS_SESSION_TOKEN": "made-up-token",
}


@contextlib.contextmanager
def s3_server():
    with pytest.MonkeyPatch.context() as patch:
        for name in [
            name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")
        ]:
            patch.delenv(name)
        no_files = dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], os.devnull)
        for name, value in (SECRETS | no_files | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
            patch.setenv(name, value)
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        patch.setenv("AWS_ENDPOINT_URL", url := f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        yield url
        server.stop()


class Bucket:
    """Filled through moto's own objects, which is far quicker than by requests."""

    def __init__(self):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        self.name, self.backend = uuid.uuid4().hex, s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self.backend.create_bucket(self.name, "us-east-1")
        self.url = f"s3://{self.name}"

    def put(self, key, data):
        self.backend.put_object(self.name, key, data if isinstance(data, bytes) else data.encode())
        return f"{self.url}/{key}"

    def copy(self, folder, prefix):
        for path in sorted(filter(os.path.isfile, folder.rglob("*"))):
            self.put(f"{prefix}/{path.relative_to(folder)}", path.read_bytes())
        return f"{self.url}/{prefix}"
