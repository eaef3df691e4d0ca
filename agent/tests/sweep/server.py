"""Serves the working directory on loopback, with the headers that huggingface_hub asks of a hub."""

import hashlib
import re
from http.server import HTTPServer, SimpleHTTPRequestHandler


class Handler(SimpleHTTPRequestHandler):
    def translate_path(self, path):
        return super().translate_path(re.sub(r"^/org/(\w+)/resolve/\w+/", r"/\1/", path))

    def end_headers(self):
        self.send_header("X-Repo-Commit", "1" * 40)
        self.send_header("ETag", f'"{hashlib.sha1(self.translate_path(self.path).encode()).hexdigest()}"')
        super().end_headers()


server = HTTPServer(("127.0.0.1", 0), Handler)
print(f"address=127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
