"""Serves the working directory on loopback, as the Hugging Face hub would.

The directory NAME/COMMIT holds a revision of the model org/NAME, and the file NAME/main holds the branch's commit.
"""

import hashlib
import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit


def revision_dir(name, revision):
    return Path(name, Path(name, "main").read_text() if revision == "main" else revision)


def etag(file):
    return hashlib.sha1(file.read_bytes()).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        match urlsplit(self.path).path.split("/")[1:]:
            case ["api", "models", "org", name, "tree", revision]:
                files = revision_dir(name, revision).iterdir()
                tree = [{"type": "file", "path": f.name, "size": f.stat().st_size, "oid": etag(f)} for f in files]
                self.answer(json.dumps(tree).encode(), {})
            case ["api", "models", "org", name, *rest]:
                commit = revision_dir(name, rest[-1] if rest else "main").name
                self.answer(json.dumps({"id": f"org/{name}", "sha": commit}).encode(), {})
            case ["org", name, "resolve", revision, file_name]:
                file = revision_dir(name, revision) / file_name
                self.answer(file.read_bytes(), {"X-Repo-Commit": file.parent.name, "ETag": f'"{etag(file)}"'})
            case _:
                self.send_error(404)

    do_HEAD = do_GET

    def answer(self, body, headers):
        self.send_response(200)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(f"address=127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
