"""Serves the working directory on loopback, and lets clients cache every answer, as a package registry does."""

from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class Handler(SimpleHTTPRequestHandler):
    def end_headers(self):
        self.send_header("Cache-Control", "public, max-age=86400")
        super().end_headers()


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(f"address=127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
