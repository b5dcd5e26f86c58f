"""A Kafka broker and a schema registry on loopback."""

import base64
import contextlib
import ctypes
import http.server
import json
import select
import socket
import struct
import threading
import urllib.parse
import uuid

from confluent_kafka import Producer, cimpl

FIND_COORDINATOR = 10


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Relay:
    """A port that forwards to the broker, and can be shut and opened again. It may `edit` the answers."""

    def __init__(self, target):
        self.port, self.target, self.edit = free_port(), target, None
        self.open()

    def open(self):
        self.stopped = threading.Event()
        server = socket.create_server(("127.0.0.1", self.port))
        self.thread = threading.Thread(target=self.serve, args=[server], daemon=True)
        self.thread.start()

    def shut(self):
        self.stopped.set()
        self.thread.join()

    def serve(self, server):
        peers, answers = {}, {}
        while not self.stopped.is_set():
            for ready in select.select([server, *peers], [], [], 0.05)[0]:
                if ready is server:
                    near, far = server.accept()[0], socket.create_connection(("127.0.0.1", self.target))
                    peers |= {near: far, far: near}
                    answers[far] = bytearray()
                elif ready in peers:
                    with contextlib.suppress(OSError):
                        if data := ready.recv(1 << 20):
                            peers[ready].sendall(
                                self.whole(answers[ready], data) if ready in answers else data
                            )
                            continue
                    peers.pop(peers[ready]).close()
                    peers.pop(ready).close()
        for connection in [server, *peers]:
            connection.close()

    def whole(self, pending, data):
        """The answers that `data` completes. Each begins with its length."""
        pending += data
        ready = b""
        while len(pending) >= 4 and len(pending) >= (end := 4 + int.from_bytes(pending[:4])):
            answer = bytes(pending[4:end])
            answer = self.edit(answer) if self.edit else answer
            ready += len(answer).to_bytes(4) + answer
            del pending[:end]
        return ready


class MockCluster:
    """librdkafka's own broker, behind a relay. Only its C interface can delete a topic or plant an error."""

    def __init__(self):
        self.library = library = ctypes.CDLL(cimpl.__file__)
        for name in ("conf_new", "new", "mock_cluster_new"):
            getattr(library, f"rd_kafka_{name}").restype = ctypes.c_void_p
        library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
        error = ctypes.create_string_buffer(512), ctypes.c_size_t(512)
        settings = ctypes.c_void_p(library.rd_kafka_conf_new())
        library.rd_kafka_conf_set(settings, b"log_level", b"0", *error)
        self.owner = ctypes.c_void_p(library.rd_kafka_new(0, settings, *error))
        self.handle = ctypes.c_void_p(library.rd_kafka_mock_cluster_new(self.owner, 1))
        self.relay = Relay(int(self.call("cluster_bootstraps").split(b":")[1]))
        self.call("broker_set_host_port", 1, b"127.0.0.1", self.relay.port)
        self.call("set_controller_id", 1)
        self.address = f"127.0.0.1:{self.relay.port}"

    def call(self, name, *arguments):
        return getattr(self.library, f"rd_kafka_mock_{name}")(self.handle, *arguments)

    def send(self, topic, values, partitions=4, headers=None):
        """Deal `values` over the partitions. A topic is made on first use, with four."""
        self.call("topic_create", topic.encode(), 4, 1)
        producer = Producer({"bootstrap.servers": self.address, "log_level": 0, "batch.num.messages": 500})
        for index, value in enumerate(values):
            producer.produce(topic, value, partition=index % partitions, headers=headers)
        assert producer.flush(20) == 0
        return f"kafka://{self.address}/{topic}"

    def refuse(self, request, error, times):
        self.call(
            "push_request_errors_array",
            request,
            ctypes.c_size_t(times),
            (ctypes.c_int * times)(*[error] * times),
        )

    def show_partitions(self, count):
        """The mock cannot add partitions. So the relay hides all but `count` from its metadata."""

        def listed(count):
            # No error, the number, the leader and its epoch; one replica, in step; none offline, and no tags.
            entries = (struct.pack(">hiiiBiBiBB", 0, i, 1, 0, 2, 1, 2, 1, 1, 0) for i in range(count))
            return bytes([count + 1]) + b"".join(entries)

        self.relay.edit = lambda answer: answer.replace(listed(4), listed(count))

    def close(self):
        self.relay.shut()
        self.call("cluster_destroy")
        self.library.rd_kafka_destroy(self.owner)


class Registry(http.server.ThreadingHTTPServer):
    """The part of Confluent's REST interface that its serializers and a reader use.

    While `failures` holds statuses, each request is answered with the next.
    """

    def __init__(self, login=None):
        super().__init__(("127.0.0.1", 0), _RegistryHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.login, self.schemas, self.failures, self.requests = login, [], [], []
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def register(self, subject, body):
        for entry in self.schemas:
            if entry["subject"] == subject and entry["schema"] == body["schema"]:
                return entry
        number, version = len(self.schemas) + 1, sum(e["subject"] == subject for e in self.schemas) + 1
        entry = body | {
            "subject": subject,
            "version": version,
            "id": number,
            "guid": str(uuid.UUID(int=number)),
        }
        # As Confluent's does, it names no type for Avro.
        self.schemas.append({key: value for key, value in entry.items() if value != "AVRO"})
        return self.schemas[-1]

    def find(self, path, query):
        match path:
            case ["schemas", "ids" | "guids" as kind, key]:
                found = [entry for entry in self.schemas if str(entry[kind[:-1]]) == key]
            case ["subjects", subject, "versions", version]:
                found = [e for e in self.schemas if (e["subject"], str(e["version"])) == (subject, version)]
            case _:
                return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        if not found:
            return 404, {"error_code": 40403, "message": "Schema not found"}
        as_source = found[0].get("schemaType") == "PROTOBUF" and query.get("format") != ["serialized"]
        return 200, found[0] | ({"schema": 'syntax = "proto3";'} if as_source else {})

    def close(self):
        self.shutdown()
        self.server_close()


class _RegistryHandler(http.server.BaseHTTPRequestHandler):
    def answer(self):
        server, url = self.server, urllib.parse.urlsplit(self.path)
        path = [urllib.parse.unquote(part) for part in url.path.strip("/").split("/")]
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        login = base64.b64decode(self.headers.get("Authorization", "Basic ").removeprefix("Basic ")).decode()
        server.requests.append(self.path)
        if server.failures:
            status, body = server.failures.pop(0), {"error_code": 50001, "message": "Store error"}
        elif server.login and login != server.login:
            status, body = 401, {"error_code": 401, "message": f"Nobody is {login}"}
        elif sent:
            status, body = 200, server.register(path[1], json.loads(sent))
        else:
            status, body = server.find(path, urllib.parse.parse_qs(url.query))
        data = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_POST = answer

    def log_message(self, *arguments):
        pass
